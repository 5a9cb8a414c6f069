const POLL_MS = 1000;
const PATIENCE_MS = 10000;
// Relative, for a route prefix. `fetch` refuses the credentials that `location.href` may hold.
const STATUS_URL = new URL("status", location.origin + location.pathname);

function figure(kind, name, value, detail) {
  const parts = [html("dt", {}, name), html("dd", {}, value), html("dd", {}, detail)];
  return html("div", { class: kind }, ...parts);
}

function showHeadline({ slo, slo_attainment, traffic }) {
  const sloDetail = slo ? `in the last ${slo.window_s / 60} minutes` : "no SLO is set";
  const tokens =
    `${count(traffic.prompt_tokens_per_s)} tokens a second in · ` +
    `${count(traffic.output_tokens_per_s)} out`;
  const errors =
    `${count(traffic.failed)} failed in the last minute · ` +
    `${count(traffic.limited)} over a limit · ${count(traffic.invalid)} invalid`;
  const failed = traffic.requests ? `${+((100 * traffic.failed) / traffic.requests).toFixed(1)}%` : "–";
  byId("headline").replaceChildren(
    figure("", "SLO attainment", attainment(slo_attainment), sloDetail),
    figure("", "Throughput", `${rate(traffic.completed_per_s)} requests/s`, tokens),
    figure(traffic.failed ? "bad" : "", "Errors", failed, errors),
  );
}

function prefixHits({ cache, cached_prompt_tokens, prompt_tokens }) {
  const hits =
    cache.real_hit_share === null
      ? percent(cached_prompt_tokens, prompt_tokens)
      : percent(cache.real_hit_share, 1);
  const warm = cache.horizon_s
    ? `${count(cache.warm_contexts)} warm · ${count(cache.waiting_contexts)} waiting`
    : "no context is held warm";
  return figure("", "Prefix hits", hits, warm);
}

function showFigures(status) {
  const { ttft, tpot, short_tokens } = status.recent;
  const latency = (kind, name, times) =>
    figure(kind, name, seconds(times.p50_s), `median · p99 ${seconds(times.p99_s)}`);
  const oldest = Math.max(0, ...status.queues.map((queue) => queue.oldest_wait_s));
  const batch = status.classes.find((each) => each.class === "batch")?.waiting;
  const waiting = [oldest && `oldest ${seconds(oldest)}`, batch && `${count(batch)} are batch work`];
  const ready = status.engines.filter((engine) => !engine.draining).length;
  byId("figures").replaceChildren(
    latency("short", `TTFT, up to ${count(short_tokens)} tokens`, ttft.short),
    latency("long", "TTFT, longer prompts", ttft.long),
    latency("", "Time per token", tpot),
    figure("waiting", "Waiting", count(status.waiting), waiting.filter(Boolean).join(" · ")),
    figure("in-flight", "On engines", count(status.in_flight), `engines ready: ${ready}`),
    prefixHits(status),
  );
}

function showProblems({ settings_error, ledger_errors, state_errors, batches }) {
  const problems = [
    settings_error && `The last change of settings was ignored. ${settings_error}`,
    ...(ledger_errors ?? []),
    ...(state_errors ?? []),
    batches?.error && `Batches: ${batches.error}`,
  ];
  byId("settings-error").textContent = problems.filter(Boolean).join("\n");
}

function showCharts({ queues, recent }) {
  drawLengths(byId("lengths"), recent.lengths, queues);
  const backlog = { waiting: "waiting", "in-flight": "in_flight" };
  drawTimeline(byId("backlog"), recent.timeline, backlog, (values) => ({
    ticks: evenTicks(Math.max(1, ...values)),
    label: count,
  }));
  const ttft = { short: "short_ttft_s", long: "long_ttft_s" };
  drawTimeline(byId("ttft"), recent.timeline, ttft, (values) => ({
    ticks: powers(10, Math.max(Math.min(0.1, ...values), 0.001), Math.max(1, ...values)),
    log: true,
    label: seconds,
  }));
}

function chosenModel(all) {
  const [picker, names] = [byId("model"), Object.keys(all.models ?? {})];
  picker.hidden = !names.length;
  if (!names.length) return all;
  if (names.join("\n") !== [...picker.options].map((option) => option.value).join("\n")) {
    picker.replaceChildren(...names.map((name) => new Option(name, name)));
    const asked = new URLSearchParams(location.search).get("model");
    if (names.includes(asked)) picker.value = asked;
  }
  picker.onchange = () => show(all);
  return { ...all, ...all.models[picker.value] };
}

function show(all) {
  const status = chosenModel(all);
  byId("subject").textContent = status.backend_models.join(", ");
  showProblems(status);
  showHeadline(status);
  showFigures(status);
  showTenants(status);
  showEngines(status);
  showBatches(all.batches?.list ?? []);
  showSlowest(status.slowest);
  showCharts(status);
  showPolicies(status);
  const outcomes = Object.entries(status.outcomes)
    .filter(([, total]) => total)
    .map(([name, total]) => `${count(total)} ${name.replaceAll("_", " ")}`);
  byId("outcomes").textContent = outcomes.length ? `Since start: ${outcomes.join(" · ")}` : "";
}

async function poll() {
  let fault = "";
  try {
    const reply = await fetch(STATUS_URL, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!reply.ok) throw new Error(`HTTP ${reply.status}`);
    show(await reply.json());
  } catch (error) {
    fault = `No status from the Router: ${error.message}`;
  }
  byId("connection").textContent = fault || "Live";
  document.body.classList.toggle("stale", Boolean(fault));
  setTimeout(poll, POLL_MS);
}

poll();
