"use strict";

// Values reach the document as attributes and text nodes only, never as markup.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const count = (value) => Math.round(value).toLocaleString("en");

function seconds(value) {
  if (value === null) return "–";
  if (value >= 7200) return `${+(value / 3600).toFixed(1)} h`;
  if (value >= 1200) return `${Math.round(value / 60)} min`;
  return value < 1 ? `${Math.round(value * 1000)} ms` : `${+value.toFixed(value < 10 ? 2 : 1)} s`;
}

function powers(base, low, high) {
  const exponent = (value) => Math.log2(value) / Math.log2(base);
  const first = Math.floor(exponent(low));
  const last = Math.max(Math.ceil(exponent(high)), first + 1);
  return Array.from({ length: last - first + 1 }, (_, step) => base ** (first + step));
}

function evenTicks(highest) {
  const least = Math.max(highest / 4, 1);
  const unit = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((times) => times * unit).find((size) => size >= least);
  const steps = Math.max(Math.ceil(highest / step), 1);
  return Array.from({ length: steps + 1 }, (_, index) => index * step);
}

function scale({ ticks, log }, from, to) {
  const warp = log ? Math.log : Number;
  const [low, high] = [ticks[0], ticks.at(-1)];
  const share = (value) => (warp(Math.max(value, low)) - warp(low)) / (warp(high) - warp(low));
  return (value) => from + Math.min(share(value), 1) * (to - from);
}

// Clears a chart, draws its axes, and returns its two scales.
function frame(chart, across, up, top = 8) {
  const { width, height } = chart.getBoundingClientRect();
  const x = scale(across, 52, width - 24);
  const y = scale(up, height - 22, top);
  const stride = Math.ceil((56 * across.ticks.length) / width);
  const labelled = across.ticks.filter((_, index) => index % stride === 0);
  chart.replaceChildren(
    ...up.ticks.flatMap((tick) => [
      svg("line", { x1: 52, x2: width - 24, y1: y(tick), y2: y(tick) }),
      svg("text", { class: "y", x: 44, y: y(tick) + 4 }, up.label(tick)),
    ]),
    ...labelled.map((tick) => svg("text", { x: x(tick), y: height - 5 }, across.label(tick))),
  );
  return [x, y];
}

function drawLengths(chart, bins, queues) {
  const starts = [...bins.map((bin) => bin.min_len), ...queues.map((queue) => queue.mean_length)];
  const ends = [...bins, ...queues].map((span) => span.max_len);
  const ticks = powers(2, Math.max(Math.min(32, ...starts), 1), Math.max(1024, ...ends));
  const top = 38;
  const [x, y] = frame(
    chart,
    { ticks, log: true, label: count },
    { ticks: evenTicks(Math.max(1, ...bins.map((bin) => bin.count))), label: count },
    top,
  );
  const across = (span) => ({
    x: x(span.min_len),
    width: Math.max(x(span.max_len) - x(span.min_len) - 1.5, 1),
  });
  const backlogs = [];
  for (const queue of queues) {
    const kind = queue.bubble ? "bubble" : "learned";
    const box = across(queue);
    const middle = box.x + box.width / 2;
    const detail =
      `Queue ${queue.index}: ${count(queue.min_len)}–${count(queue.max_len - 1)} tokens, ` +
      `${count(queue.waiting)} waiting, oldest ${seconds(queue.oldest_wait_s)}, ` +
      `score ${queue.score.toPrecision(3)}`;
    const band = { ...box, class: `band ${kind}`, y: top - 8, height: y(0) - top + 8 };
    chart.append(
      svg("rect", band, svg("title", {}, detail)),
      svg("rect", { ...box, class: kind, y: top - 11, height: 3 }),
    );
    if (box.width > 14) chart.append(svg("text", { class: kind, x: middle, y: 23 }, queue.index));
    if (!queue.waiting) continue;
    // Queues too close for a label each share one.
    if (middle - backlogs.at(-1)?.x < 40) backlogs.at(-1).waiting += queue.waiting;
    else backlogs.push({ x: middle, waiting: queue.waiting });
  }
  for (const backlog of backlogs) {
    chart.append(svg("text", { class: "waiting", x: backlog.x, y: 10 }, count(backlog.waiting)));
  }
  for (const bin of bins) {
    const bar = { ...across(bin), class: "requests", y: y(bin.count), height: y(0) - y(bin.count) };
    chart.append(svg("rect", bar));
  }
}

// `series` maps a CSS class to a field of the points; `axisFor` gives the axis for their values.
function drawTimeline(chart, points, series, axisFor) {
  const values = Object.values(series).flatMap((field) => points.map((point) => point[field]));
  const minutes = Math.max(1, ...points.map((point) => Math.ceil(point.age_s / 60 - 0.2)));
  const [x, y] = frame(
    chart,
    {
      ticks: Array.from({ length: minutes + 1 }, (_, index) => 60 * (index - minutes)),
      label: (tick) => (tick ? `−${-tick / 60} min` : "now"),
    },
    axisFor(values.filter((value) => value !== null)),
  );
  for (const [kind, field] of Object.entries(series)) {
    // A line ends where there was no traffic to measure.
    const lines = [[]];
    for (const point of points.filter((each) => each.age_s <= 60 * minutes)) {
      if (point[field] === null) lines.push([]);
      else lines.at(-1).push(`${x(-point.age_s)},${y(point[field])}`);
    }
    for (const line of lines.filter((each) => each.length)) {
      // The repeated last point makes a lone one visible.
      chart.append(svg("polyline", { class: kind, points: [...line, line.at(-1)].join(" ") }));
    }
  }
}
