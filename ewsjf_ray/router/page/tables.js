const byId = (id) => document.getElementById(id);
const percent = (part, whole) => (whole ? `${Math.round((100 * part) / whole)}%` : "–");
const rate = (value) => (value < 100 ? value.toFixed(1) : count(value));
// Rounded down, so that only a perfect score reads 100%.
const attainment = (share) =>
  share === null ? "–" : `${(Math.floor(1000 * share) / 10).toFixed(1)}%`;
const clock = (at) =>
  new Date(at * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
const marked = (kind, text) => html("span", { class: `marked ${kind}` }, text);
const badIfAny = (total, kind = "bad") => (total ? marked(kind, count(total)) : "0");

const CAUSES = {
  proxy: "in the proxy",
  sizing: "upload and sizing",
  turn: "behind others",
  room: "no room on an engine",
  harm: "protecting others' SLO",
  prefix: "waiting for its prefix",
  cold: "keeping contexts warm",
  adapter: "no LoRA slot",
  engine: "no engine for it",
  retry: "failed attempts",
  manager: "before the queue",
};
const LIMIT_UNITS = {
  tokens_per_minute: "tokens/min",
  requests_per_minute: "requests/min",
  open_requests: "open",
};

function meter(part, whole, label) {
  const bar = html("span", {});
  bar.style.width = percent(Math.min(part, whole), whole);
  return html("span", {}, html("span", { class: "meter" }, bar), label);
}

function showTable(id, headings, rows, empty) {
  const table = byId(id);
  // Redrawing would drop the selection of someone who is copying an id.
  if (!getSelection().isCollapsed && table.contains(getSelection().anchorNode)) return;
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const body = rows.map((cells) => row("td", cells));
  if (rows.length) table.replaceChildren(row("th", headings), ...body);
  else table.replaceChildren(...(empty ? [row("th", [empty])] : []));
}

function nearestLimit(limits) {
  const share = ([, { used, limit }]) => used / limit;
  const [nearest] = Object.entries(limits ?? {}).sort((a, b) => share(b) - share(a));
  if (!nearest) return "–";
  const [name, { used, limit }] = nearest;
  return meter(used, limit, `${percent(used, limit)} of ${count(limit)} ${LIMIT_UNITS[name]}`);
}

function showTenants({ tenants, classes }) {
  const headings = [
    ...["SLO met", "Requests/s", "Tokens/s in", "Tokens/s out"],
    ...["Waiting", "On engines", "Mean wait", "Failed", "Over a limit"],
  ];
  const cells = (group) => [
    attainment(group.slo_attainment),
    rate(group.completed_per_s),
    count(group.prompt_tokens_per_s),
    count(group.output_tokens_per_s),
    count(group.waiting),
    count(group.in_flight),
    seconds(group.mean_wait_s),
    badIfAny(group.failed),
    badIfAny(group.limited, "waiting"),
  ];
  const byTenant = tenants.map((each) => [each.tenant, ...cells(each), nearestLimit(each.limits)]);
  showTable("tenants", ["Tenant", ...headings, "Nearest limit"], byTenant, "No recent requests.");
  const byClass = classes.map((each) => [each.class, ...cells(each), ""]);
  showTable("classes", ["Class", ...headings, ""], byClass);
}

function showEngines({ engines, engines_down, rollout, autoscaling }) {
  const state = (engine, otherwise) => {
    const name = engine.state ?? otherwise;
    const kind = { ready: "good", down: "bad", wrong: "bad" }[name] ?? "waiting";
    return html("span", {}, marked(kind, name), engine.cause ? `: ${engine.cause}` : "");
  };
  const rows = engines.map((engine) => [
    engine.id,
    state(engine, engine.draining ? "draining" : "ready"),
    `${count(engine.sequences)} of ${count(engine.max_num_seqs)}`,
    count(engine.prefill_tokens),
    meter(engine.kv_tokens, engine.kv_capacity, percent(engine.kv_tokens, engine.kv_capacity)),
    percent(engine.warm_tokens, engine.cache_capacity),
  ]);
  rows.push(...engines_down.map((engine) => [engine.id, state(engine, "down"), "", "", "", ""]));
  const headings = ["Engine", "State", "Sequences", "Tokens in prefill", "KV cache", "Warm"];
  showTable("engines", headings, rows, "No engine is ready.");
  const notes = [
    rollout &&
      `${rollout.state.replace("_", " ")}: ${rollout.updated} of ${rollout.total} updated` +
        (rollout.cause ? `, ${rollout.cause}` : ""),
    autoscaling && `autoscaling wants ${autoscaling.wanted}: ${autoscaling.reason}`,
  ];
  byId("pool").textContent = notes.filter(Boolean).join(" · ");
}

function showBatches(batches) {
  byId("batch-section").hidden = !batches.length;
  const rows = batches.map((batch) => {
    const done = batch.completed + batch.failed;
    return [
      batch.id,
      batch.tenant,
      batch.late ? marked("bad", "will expire unfinished") : batch.status.replace("_", " "),
      meter(done, batch.total, `${count(done)} of ${count(batch.total)}`),
      badIfAny(batch.failed),
      rate(batch.lines_per_s ?? 0),
      seconds(batch.eta_s),
    ];
  });
  const headings = ["Batch", "Tenant", "State", "Lines", "Failed", "Lines/s", "Time left"];
  showTable("batches", headings, rows);
}

function mainCauses({ waits, wait_s }) {
  const causes = Object.entries(waits)
    .filter(([, time]) => time >= wait_s / 20)
    .sort((a, b) => b[1] - a[1]);
  return causes.map(([cause, time]) => `${CAUSES[cause] ?? cause} ${seconds(time)}`).join(" · ");
}

function showSlowest(records) {
  const rows = records.map((record) => [
    html("code", {}, record.id),
    record.tenant,
    count(record.prompt_tokens),
    record.slo === "missed" ? marked("bad", seconds(record.ttft_s)) : seconds(record.ttft_s),
    seconds(record.wait_s),
    record.outcome.replaceAll("_", " "),
    mainCauses(record) || "–",
  ]);
  const headings = ["Request", "Tenant", "Prompt", "First token", "Waited", "Outcome", "Why it waited"];
  showTable("slowest", headings, rows, "No recent requests.");
}

function showPolicies({ tuning, policy_version, ordering }) {
  const { history, last_round, pinned, flag_advice } = tuning;
  byId("policy").textContent = `in force: v${policy_version} · ${ordering}${pinned ? " · pinned" : ""}`;
  const rows = history.map((each) => [`v${each.version}`, clock(each.at), each.source, each.note]);
  showTable("policies", ["Version", "Since", "Source", "Note"], rows, "No policy yet.");
  byId("last-round").textContent = last_round
    ? `Last tuning round, ${clock(last_round.at)}: ${last_round.reason}`
    : "No tuning round has ended yet.";
  byId("flag-advice").textContent = flag_advice?.summary ?? "";
}

