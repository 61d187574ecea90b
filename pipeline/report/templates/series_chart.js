// The chart of one series, and what it tells of a step under the pointer or the arrow keys.

const CHART_HEIGHT = 320;
const LEAST_FORECAST_PIXELS = 70;

/** A view's columns on one axis, each with null where it has no value. */
function columnsOf(view, clock) {
  const start = view.actual.length;
  const length = start + view.forecast.length;
  const gap = (count) => Array(count).fill(null);
  const before = (values = []) => [...gap(start - values.length), ...values, ...gap(length - start)];
  const ahead = (values) => (values ? [...gap(start), ...values] : gap(length));
  const parts = new Map(view.parts);
  const hasEffects = [...parts.keys()].some((name) => name !== "baseline" && name !== "adjustment");
  return {
    start,
    x: clock.x.slice(-length),
    labels: clock.labels.slice(-length),
    actual: before(view.actual),
    past: before(view.past?.forecast),
    pastLow: before(view.past?.lo_80),
    pastHigh: before(view.past?.hi_80),
    step: before(view.past?.step),
    issued: before(view.past?.issued),
    forecast: ahead(view.forecast),
    lo80: ahead(view.lo_80),
    hi80: ahead(view.hi_80),
    lo95: ahead(view.lo_95),
    hi95: ahead(view.hi_95),
    model: ahead(view.model),
    shadow: ahead(view.shadow),
    baseline: ahead(hasEffects && parts.get("baseline")),
  };
}

/** An anomaly is its step, value, expected value, the judge's verdict, and whether the forecast leaves it out. */
function anomalyInWords([, value, expected, verdict, isSetAside], decimals) {
  return `${verdict || "unusual"}: ${amount(value, decimals)} where ${amount(expected, decimals)} was expected${isSetAside ? ", set aside" : ""}`;
}

/** What is known of one step, as pairs of a label and a value. */
function factsAt(view, columns, i) {
  const number = (value) => amount(value, view.decimals);
  const interval = (level, low, high) => (low[i] == null ? [] : [[`${level}% interval`, `${number(low[i])} to ${number(high[i])}`]]);
  if (i < columns.start) {
    const anomaly = view.anomalies?.find(([step]) => step === i);
    const absence = view.excluded?.includes(i) ? "excluded" : anomaly ? "not real" : "missing";
    const facts = [["actual", columns.actual[i] == null ? absence : number(columns.actual[i])]];
    if (view.lacking?.[i]) facts.push(["without a value", `${view.lacking[i]} series`]);
    if (columns.past[i] != null) {
      facts.push([`${columns.issued[i] ? "issued" : "backtest"}, ${columns.step[i]} ahead`, number(columns.past[i])]);
      facts.push(...interval(80, columns.pastLow, columns.pastHigh));
    }
    if (anomaly) facts.push(["anomaly", anomalyInWords(anomaly, view.decimals)]);
    return facts;
  }
  const step = i - columns.start;
  const facts = [["forecast", number(columns.forecast[i])], ...interval(80, columns.lo80, columns.hi80), ...interval(95, columns.lo95, columns.hi95)];
  const parts = (view.parts ?? []).filter(([name, values]) => values[step] && name !== "adjustment");
  if (parts.length > 1) facts.push(...parts.map(([name, values]) => [name, (name === "baseline" ? amount : signed)(values[step], view.decimals)]));
  if (view.model && view.model[step] !== view.forecast[step]) {
    facts.push(["adjusted from", number(view.model[step])]);
    facts.push(["adjustment", signed(view.forecast[step] - view.model[step], view.decimals)]);
    if (view.reasons[step]) facts.push(["reason", view.reasons[step]]);
  }
  if (view.shadow) facts.push(["shadow", number(view.shadow[step])]);
  return facts;
}

function legendOf(view, columns) {
  const keys = [
    ["observed", "actual", view.actual.length],
    ["c1", "past forecasts", view.past],
    ["forecast", "forecast", true],
    ["band80", "80% and 95% intervals", view.lo_80[0] != null],
    ["reference", "baseline", columns.baseline.at(-1) != null],
    ["unadjusted", "before adjustments", view.model],
    ["staged", "shadow", view.shadow],
    ["anomaly", "anomaly", view.anomalies],
    ["excluded", "excluded", view.excluded],
  ];
  return element("p", "legend", ...keys.filter((key) => key[2]).map(([style, label]) => element("span", "", element("i", style), label)));
}

function linesOf(view) {
  const accent = colour("--accent");
  const isLone = view.forecast.length === 1;
  // A value between two gaps has no line, and is drawn as a dot.
  const alone = (chart, series) => chart.data[series].flatMap((value, i, all) => (value != null && all[i - 1] == null && all[i + 1] == null ? [i] : []));
  const line = (stroke, width, dash) => ({ stroke, width, dash, points: { show: false, filter: alone, size: 5, fill: stroke } });
  const edge = { stroke: isLone ? accent + "77" : "transparent", width: 0, points: { show: isLone, size: 5 } };
  return {
    hi95: edge,
    lo95: edge,
    hi80: edge,
    lo80: edge,
    pastHigh: { ...edge, points: { show: false } },
    pastLow: { ...edge, points: { show: false } },
    past: line("#e8710a", 1.2),
    actual: line(colour("--ink"), 1.2),
    baseline: line(colour("--soft"), 1.2, [5, 4]),
    shadow: line(colour("--shadow"), 1.5, [7, 3]),
    model: line(accent, 1.2, [2, 3]),
    forecast: line(accent, 2),
  };
}

function drawChart(holder, view, columns, dated) {
  const accent = colour("--accent");
  const soft = colour("--soft");
  const lines = linesOf(view);
  const tip = element("div", "tip");
  const axis = { stroke: soft, grid: { stroke: colour("--rule"), width: 1 }, ticks: { show: false }, font: "11px system-ui, sans-serif" };
  const widest = (chart, labels) => 16 + 6.5 * Math.max(0, ...(labels ?? []).map((label) => label.length));

  function shadeExcluded(chart) {
    chart.ctx.fillStyle = soft + "2a";
    for (const i of view.excluded ?? []) {
      const [left, right] = [-1, 1].map((side) => chart.valToPos((columns.x[i] + (columns.x[i + side] ?? columns.x[i])) / 2, "x", true));
      const from = Math.round(Math.max(left, chart.bbox.left));
      const to = Math.round(Math.min(right, chart.bbox.left + chart.bbox.width));
      if (to > from) chart.ctx.fillRect(from, chart.bbox.top, to - from, chart.bbox.height);
    }
  }

  /** A value that is not real does not scale the axis, so its ring may sit at the edge. */
  function ringAnomalies({ ctx, bbox, scales, valToPos }) {
    ctx.save();
    ctx.setLineDash([]);
    ctx.strokeStyle = colour("--bad");
    ctx.lineWidth = 2 * devicePixelRatio;
    for (const [i, value] of view.anomalies ?? []) {
      if (columns.x[i] < scales.x.min || columns.x[i] > scales.x.max) continue;
      const y = Math.min(Math.max(valToPos(value, "y", true), bbox.top), bbox.top + bbox.height);
      ctx.beginPath();
      ctx.arc(valToPos(columns.x[i], "x", true), y, 5 * devicePixelRatio, 0, 2 * Math.PI);
      ctx.stroke();
    }
    ctx.restore();
  }

  let told = null;
  function showTip(chart) {
    const i = chart.cursor.idx;
    tip.hidden = i == null;
    if (i == null) return;
    if (i !== told) {
      const facts = factsAt(view, columns, i).map(([label, value]) => element("p", "", element("span", "", label), element("b", "", value)));
      tip.replaceChildren(element("p", "when", columns.labels[i]), ...facts);
      told = i;
    }
    const left = chart.cursor.left > chart.over.clientWidth / 2 ? chart.cursor.left - tip.offsetWidth - 14 : chart.cursor.left + 14;
    tip.style.left = `${Math.max(Math.min(left, chart.over.clientWidth - tip.offsetWidth), -40)}px`;
  }

  const chart = new uPlot(
    {
      width: holder.clientWidth,
      height: CHART_HEIGHT,
      padding: [10, 12, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false } },
      scales: { x: { time: dated } },
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      // Days are written with their month's name, which every country reads alike.
      fmtDate: (pattern) => uPlot.fmtDate(pattern.replace("{M}/{D}/{YY}", "{MMM} {D} {YYYY}").replace("{M}/{D}", "{MMM} {D}").replace("{h}:{mm}{aa}", "{HH}:{mm}").replace("{h}{aa}", "{HH}:00")),
      axes: [
        { ...axis, space: 70, ...(dated ? {} : { incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1e3, 1e4, 1e5, 1e6, 1e8, 1e10] }) },
        { ...axis, size: widest, values: (chart, ticks) => ticks.map((tick) => amount(tick, view.decimals + 1)) },
      ],
      series: [{}, ...Object.values(lines)],
      bands: [{ series: [1, 2], fill: accent + "22" }, { series: [3, 4], fill: accent + "33" }, { series: [5, 6], fill: "#e8710a22" }],
      hooks: { drawAxes: [shadeExcluded], draw: [ringAnomalies], setCursor: [showTip] },
    },
    [columns.x, ...Object.keys(lines).map((name) => columns[name])],
    holder,
  );
  tip.hidden = true;
  tip.ariaLive = "polite";
  chart.over.append(tip);
  followArrowKeys(holder, chart, columns);
  return chart;
}

function followArrowKeys(holder, chart, columns) {
  const last = columns.x.length - 1;
  let current = columns.start;

  function moveTo(i) {
    current = Math.max(Math.min(i, last), 0);
    const x = columns.x[current];
    const { min, max } = chart.scales.x;
    if (x < min || x > max) chart.batch(() => chart.setScale("x", { min: Math.min(x, min), max: Math.max(x, max) }));
    chart.setCursor({ left: Math.max(chart.valToPos(x, "x"), 0), top: 1 });
  }

  holder.tabIndex = 0;
  holder.addEventListener("focus", () => holder.matches(":focus-visible") && moveTo(current));
  holder.addEventListener("blur", () => chart.setCursor({ left: -10, top: -10 }));
  holder.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: current - 1, ArrowRight: current + 1, Home: 0, End: last };
    // With Alt, the left arrow is the browser's Back.
    if (!(event.key in steps) || event.altKey || event.metaKey) return;
    event.preventDefault();
    moveTo(steps[event.key]);
  });
}

/** The buttons that zoom, since a finger cannot drag. A chart whose forecast would be a sliver opens on the last horizons. */
function zoomButtons(chart, columns) {
  const length = columns.x.length;
  const horizon = length - columns.start;
  const firstRecent = length - Math.max(4 * horizon, 8);
  if (firstRecent <= 0) return [];
  const buttons = Object.entries({ Recent: firstRecent, All: 0 }).map(([label, first]) =>
    button(label, () => chart.setScale("x", { min: columns.x[first], max: columns.x.at(-1) })),
  );
  const [recent, all] = buttons;
  (chart.hooks.setScale ??= []).push(() => {
    const { min, max } = chart.scales.x;
    recent.ariaPressed = min === columns.x[firstRecent] && max === columns.x.at(-1);
    all.ariaPressed = min === columns.x[0] && max === columns.x.at(-1);
  });
  if ((chart.width * horizon) / length < LEAST_FORECAST_PIXELS) recent.click();
  return [recent, " ", all];
}
