const POLL_MS = 1000;
const PATIENCE_MS = 10000;
// Relative, for a route prefix. `fetch` refuses the credentials that `location.href` may hold.
const STATUS_URL = new URL("status", location.origin + location.pathname);

const byId = (id) => document.getElementById(id);
const percent = (part, whole) => (whole ? `${Math.round((100 * part) / whole)}%` : "–");
const clock = (at) =>
  new Date(at * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

function figure(kind, name, value, detail) {
  const parts = [html("dt", {}, name), html("dd", {}, value), html("dd", {}, detail)];
  return html("div", { class: kind }, ...parts);
}

function meter(part, whole, label) {
  const bar = html("span", {});
  bar.style.width = percent(Math.min(part, whole), whole);
  return html("span", {}, html("span", { class: "meter" }, bar), label);
}

function showTable(id, headings, rows, empty) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const body = rows.map((cells) => row("td", cells));
  byId(id).replaceChildren(...(rows.length ? [row("th", headings), ...body] : [row("th", [empty])]));
}

function sloFigures({ slo, slo_attainment }) {
  if (!slo) return [];
  const met = slo_attainment === null ? "–" : `${(Math.floor(1000 * slo_attainment) / 10).toFixed(1)}%`;
  return [figure("", "SLO attainment", met, `in the last ${slo.window_s / 60} minutes`)];
}

function cacheFigures({ cache, cached_prompt_tokens, prompt_tokens }) {
  const [hits, source] =
    cache.real_hit_share === null
      ? [percent(cached_prompt_tokens, prompt_tokens), "expected"]
      : [percent(cache.real_hit_share, 1), `by vLLM · expected ${percent(cache.expected_hit_share, 1)}`];
  const kept = cache.horizon_s
    ? `for ${seconds(cache.horizon_s)} · ${count(cache.waiting_contexts)} waiting`
    : "none is held";
  return [
    figure("", "Prefix hits", hits, source),
    figure("", "Warm contexts", count(cache.warm_contexts), kept),
  ];
}

function showFigures(status) {
  const { ttft, tpot, short_tokens } = status.recent;
  const latency = (kind, name) =>
    figure(kind, name, seconds(ttft[kind].p50_s), `median · p99 ${seconds(ttft[kind].p99_s)}`);
  const oldest = Math.max(0, ...status.queues.map((queue) => queue.oldest_wait_s));
  const ready = status.engines.filter((engine) => !engine.draining).length;
  const pinned = status.tuning.pinned ? " · pinned" : "";
  byId("figures").replaceChildren(
    latency("short", `Short TTFT (≤ ${count(short_tokens)} tokens)`),
    latency("long", "Long TTFT"),
    figure("", "Time per token", seconds(tpot.p50_s), `median · p99 ${seconds(tpot.p99_s)}`),
    ...sloFigures(status),
    figure("waiting", "Waiting", count(status.waiting), oldest ? `oldest ${seconds(oldest)}` : ""),
    figure("in-flight", "On engines", count(status.in_flight), `engines ready: ${ready}`),
    ...cacheFigures(status),
    figure("", "Policy", `v${status.policy_version}`, status.ordering + pinned),
  );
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

function showEngines({ engines, engines_down }) {
  const rows = engines.map((engine) => [
    engine.id,
    engine.draining ? "draining" : "ready",
    `${count(engine.sequences)} of ${count(engine.max_num_seqs)}`,
    count(engine.prefill_tokens),
    meter(engine.kv_tokens, engine.kv_capacity, percent(engine.kv_tokens, engine.kv_capacity)),
    percent(engine.warm_tokens, engine.cache_capacity),
  ]);
  rows.push(...engines_down.map((engine) => [engine.id, `down: ${engine.cause}`, "", "", "", ""]));
  const headings = ["Engine", "State", "Sequences", "Tokens in prefill", "KV cache", "Warm"];
  showTable("engines", headings, rows, "No engine is ready.");
}

function showPolicies({ history, last_round }) {
  const rows = history.map((entry) => [
    `v${entry.version}`,
    clock(entry.at),
    entry.source,
    entry.note,
  ]);
  showTable("policies", ["Version", "Since", "Source", "Note"], rows, "No policy yet.");
  byId("last-round").textContent = last_round
    ? `Last tuning round, ${clock(last_round.at)}: ${last_round.reason}`
    : "No tuning round has ended yet.";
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
  byId("settings-error").textContent = status.settings_error
    ? `The last change of settings was ignored. ${status.settings_error}`
    : "";
  showFigures(status);
  showCharts(status);
  showEngines(status);
  showPolicies(status.tuning);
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
