// Finds a series and draws it. Users' text only ever enters the page as text nodes.
"use strict";
(() => {
  const PAGE = 100;
  const isServed = location.protocol.startsWith("http");
  const collator = new Intl.Collator("en", { numeric: true });

  function element(tag, className, ...children) {
    const made = document.createElement(tag);
    if (className) made.className = className;
    made.append(...children);
    return made;
  }

  function amount(value, decimals) {
    if (value == null) return "–";
    const digits = decimals == null && Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: decimals ?? 0 };
    return value.toLocaleString("en", digits);
  }

  const signed = (value, decimals) => (value > 0 ? "+" : "") + amount(value, decimals);
  const percent = (value) => (value == null ? "–" : value.toLocaleString("en", { style: "percent" }));
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();

  /** The search and the table. A line is a series' name, volume, error and WAPE. */
  function setUpFinder(finder, data, choose) {
    const [search, body, more, tally] = ["input", "tbody", ".more", ".tally"].map((part) => finder.querySelector(part));
    let found = [], shown = 0, chosen = null, column = 1, descending = true;

    function select(name) {
      chosen = name;
      [...body.rows].forEach((row, i) => row.classList.toggle("selected", found[i][0] === name));
      choose(name);
    }

    function showMore() {
      for (const [name, volume, error, wape] of found.slice(shown, shown + PAGE)) {
        const figures = [amount(volume), amount(error), percent(wape)].map((text) => element("td", "n", text));
        const row = element("tr", name === chosen ? "selected" : "", element("td", "label", element("button", "", name)), ...figures);
        row.addEventListener("click", () => select(name));
        body.append(row);
      }
      shown += PAGE;
      more.hidden = shown >= found.length;
    }

    function filter() {
      const query = search.value.trim().toLowerCase(), words = query.split(/\s+/);
      const matches = data.lines.filter(([name]) => words.every((word) => name.toLowerCase().includes(word)));
      // A name that is typed in full comes first: 2/1 before 102/1.
      const isExact = ([name]) => name.toLowerCase() === query;
      found = [...matches.filter(isExact), ...matches.filter((line) => !isExact(line))];
      const partial = data.lines.length < data.total ? ` listed, of ${amount(data.total, 0)}. Press Enter to ask for an exact id.` : " series.";
      tally.textContent = (query ? `${amount(found.length, 0)} of ` : "") + amount(data.lines.length, 0) + partial;
      body.replaceChildren();
      shown = 0;
      showMore();
    }

    function sort() {
      const sign = descending ? -1 : 1;
      // A series with no past forecast has no error, and comes last either way.
      const byFigure = (a, b) => (a[column] == null) - (b[column] == null) || sign * (a[column] - b[column]);
      data.lines.sort(column === 0 ? (a, b) => sign * collator.compare(a[0], b[0]) : byFigure);
      finder.querySelectorAll("th").forEach((heading, i) => (heading.ariaSort = i !== column ? null : descending ? "descending" : "ascending"));
      filter();
    }

    for (const heading of finder.querySelectorAll("th")) {
      heading.addEventListener("click", () => {
        const clicked = Number(heading.dataset.column);
        descending = clicked === column ? !descending : clicked > 0;
        column = clicked;
        sort();
      });
    }
    search.addEventListener("input", filter);
    search.addEventListener("keydown", (event) => {
      const typed = search.value.trim(), mayBeUnlisted = data.lines.length < data.total && typed && found[0]?.[0] !== typed;
      if (event.key === "Enter" && (found.length || typed)) select(mayBeUnlisted || !found.length ? typed : found[0][0]);
    });
    more.addEventListener("click", showMore);
    sort();
    select(data.views[0].name);
  }

  /** A view's columns on one axis, each with null where it has no value. */
  function columnsOf(view, clock) {
    const past = view.actual.length, length = past + view.forecast.length, gap = (count) => Array(count).fill(null);
    const before = (values = []) => [...gap(past - values.length), ...values, ...gap(length - past)];
    const ahead = (values) => (values ? [...gap(past), ...values] : gap(length));
    const baseline = view.parts?.some(([name]) => name !== "baseline" && name !== "adjustment") && view.parts.find(([name]) => name === "baseline");
    return {
      start: past, x: clock.x.slice(-length), labels: clock.labels.slice(-length), actual: before(view.actual),
      past: before(view.past?.forecast), pastLow: before(view.past?.lo_80), pastHigh: before(view.past?.hi_80),
      step: before(view.past?.step), issued: before(view.past?.issued),
      forecast: ahead(view.forecast), lo80: ahead(view.lo_80), hi80: ahead(view.hi_80), lo95: ahead(view.lo_95), hi95: ahead(view.hi_95),
      model: ahead(view.model), baseline: ahead(baseline && baseline[1]),
    };
  }

  /** What is known of one step, as pairs of a label and a value. */
  function factsAt(view, columns, i) {
    const number = (value) => amount(value, view.decimals), range = (low, high) => `${number(low[i])} to ${number(high[i])}`;
    if (i < columns.start) {
      const facts = [["actual", view.excluded?.includes(i) ? "excluded" : columns.actual[i] == null ? "missing" : number(columns.actual[i])]];
      if (columns.past[i] == null) return facts;
      const kind = `${columns.issued[i] ? "issued" : "backtest"}, ${columns.step[i]} ahead`;
      return [...facts, [kind, number(columns.past[i])], ["80% interval", range(columns.pastLow, columns.pastHigh)]];
    }
    const step = i - columns.start;
    const facts = [["forecast", number(columns.forecast[i])], ["80% interval", range(columns.lo80, columns.hi80)], ["95% interval", range(columns.lo95, columns.hi95)]];
    const parts = (view.parts ?? []).filter(([name, values]) => values[step] && name !== "adjustment");
    if (parts.length > 1) facts.push(...parts.map(([name, values]) => [name, (name === "baseline" ? amount : signed)(values[step], view.decimals)]));
    if (view.model && view.model[step] !== view.forecast[step]) {
      facts.push(["adjusted from", number(view.model[step])]);
      if (view.reasons[step]) facts.push(["reason", view.reasons[step]]);
    }
    return facts;
  }

  function drawChart(holder, view, columns, dated) {
    const [ink, accent, soft, rule, orange] = [...["--ink", "--accent", "--soft", "--rule"].map(colour), "#e8710a"];
    const tip = element("div", "tip"), isLone = view.forecast.length === 1;
    // A value between two gaps has no line, and is drawn as a dot.
    const alone = (chart, series) => chart.data[series].flatMap((value, i, all) => (value != null && all[i - 1] == null && all[i + 1] == null ? [i] : []));
    const line = (stroke, width, dash) => ({ stroke, width, dash, points: { show: false, filter: alone, size: 5, fill: stroke } });
    const edge = { stroke: isLone ? accent + "77" : "transparent", width: 0, points: { show: isLone, size: 5 } };
    const lines = {
      hi95: edge, lo95: edge, hi80: edge, lo80: edge, pastHigh: { ...edge, points: { show: false } }, pastLow: { ...edge, points: { show: false } },
      past: line(orange, 1.2), actual: line(ink, 1.2), baseline: line(soft, 1.2, [5, 4]), model: line(accent, 1.2, [2, 3]), forecast: line(accent, 2),
    };
    const axis = { stroke: soft, grid: { stroke: rule, width: 1 }, ticks: { show: false }, font: "11px system-ui, sans-serif" };
    const widest = (chart, labels) => 16 + 6.5 * Math.max(0, ...(labels ?? []).map((label) => label.length));

    function shadeExcluded(chart) {
      chart.ctx.fillStyle = soft + "2a";
      for (const i of view.excluded ?? []) {
        const [left, right] = [-1, 1].map((side) => chart.valToPos((columns.x[i] + (columns.x[i + side] ?? columns.x[i])) / 2, "x", true));
        const from = Math.round(Math.max(left, chart.bbox.left)), to = Math.round(Math.min(right, chart.bbox.left + chart.bbox.width));
        if (to > from) chart.ctx.fillRect(from, chart.bbox.top, to - from, chart.bbox.height);
      }
    }

    function showTip(chart) {
      const i = chart.cursor.idx;
      tip.hidden = i == null;
      if (i == null) return;
      const facts = factsAt(view, columns, i).map(([label, value]) => element("p", "", element("span", "", label), element("b", "", value)));
      tip.replaceChildren(element("p", "when", columns.labels[i]), ...facts);
      const left = chart.cursor.left > chart.over.clientWidth / 2 ? chart.cursor.left - tip.offsetWidth - 14 : chart.cursor.left + 14;
      tip.style.left = `${Math.max(Math.min(left, chart.over.clientWidth - tip.offsetWidth), -40)}px`;
    }

    const chart = new uPlot(
      {
        width: holder.clientWidth, height: 320, padding: [10, 12, 0, 0], legend: { show: false }, cursor: { y: false, points: { show: false } },
        scales: { x: { time: dated } }, tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
        // Days are written with their month's name, which every country reads alike.
        fmtDate: (pattern) => uPlot.fmtDate(pattern.replace("{M}/{D}/{YY}", "{MMM} {D} {YYYY}").replace("{M}/{D}", "{MMM} {D}").replace("{h}:{mm}{aa}", "{HH}:{mm}").replace("{h}{aa}", "{HH}:00")),
        axes: [{ ...axis, space: 70, ...(dated ? {} : { incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1e3, 1e4, 1e5, 1e6, 1e8, 1e10] }) }, { ...axis, size: widest, values: (chart, ticks) => ticks.map((tick) => amount(tick, view.decimals + 1)) }],
        series: [{}, ...Object.values(lines)],
        bands: [{ series: [1, 2], fill: accent + "22" }, { series: [3, 4], fill: accent + "33" }, { series: [5, 6], fill: orange + "22" }],
        hooks: { drawAxes: [shadeExcluded], setCursor: [showTip] },
      },
      [columns.x, ...Object.keys(lines).map((name) => columns[name])],
      holder,
    );
    tip.hidden = true;
    chart.over.append(tip);
    return chart;
  }

  function legendOf(view, columns) {
    const keys = [
      ["observed", "actual", true], ["c1", "past forecasts", view.past], ["forecast", "forecast", true], ["band80", "80% and 95% intervals", true],
      ["reference", "baseline", columns.baseline.at(-1) != null], ["unadjusted", "before adjustments", view.model], ["excluded", "excluded", view.excluded],
    ];
    return element("p", "legend", ...keys.filter((key) => key[2]).map(([style, label]) => element("span", "", element("i", style), label)));
  }

  /** The parts of the forecast, added up over the horizon, and the reasons for any adjustments. */
  function explanationOf(view, data) {
    const reasons = [...new Set(view.reasons ?? [])].filter(Boolean).map((reason) => element("p", "aside", "Adjusted: ", element("bdi", "", reason)));
    if (!view.parts) {
      const text = `Only the largest series are explained in this file. nightcast serve explains any, and so does nightcast forecast ${data.dataset} --explain.`;
      return [...reasons, ...(data.hasInputs ? [element("p", "absent", text)] : [])];
    }
    const rank = ([name, total]) => (name === "baseline" ? Infinity : name === "adjustment" ? -1 : Math.abs(total));
    const totals = view.parts.map(([name, values]) => [name, sum(values)]).sort((a, b) => rank(b) - rank(a));
    const largest = Math.max(Math.abs(sum(view.forecast)), ...totals.map(([, total]) => Math.abs(total))) || 1;
    const rows = [...totals, ["forecast", sum(view.forecast)]].map(([name, total]) => {
      const isWhole = name === "baseline" || name === "forecast", bar = element("i", "");
      bar.style.width = `${(100 * Math.abs(total)) / largest}%`;
      const cells = [element("td", "label", name === "baseline" ? "baseline, with the usual inputs" : name), element("td", "", element("span", total < 0 ? "bar bad" : "bar", bar))];
      return element("tr", name === "forecast" ? "whole" : "", ...cells, element("td", "n", (isWhole ? amount : signed)(total, view.decimals)));
    });
    const title = `What makes up the forecast${data.horizon > 1 ? `, over all ${data.horizon} steps` : ""}`;
    return [element("h4", "", title), element("table", "parts", ...rows), ...reasons];
  }

  function setUpPicker(picker) {
    const data = JSON.parse(picker.querySelector("script").textContent), place = picker.querySelector(".chosen");
    const held = new Map(data.views.map((view) => [view.name, { view, clock: data.clocks[view.clock] }]));
    let chart = null, latest = null, redraw = () => {};

    function show(name, found, message) {
      chart?.destroy();
      chart = null;
      redraw = () => show(name, found, message);
      const heading = element("h4", "name", element("bdi", "", name));
      if (!found) return place.replaceChildren(heading, element("p", "absent", message));
      const columns = columnsOf(found.view, found.clock), holder = element("div", "chart");
      const none = found.view.past ? [] : [element("p", "aside", "It has no past forecast yet: the backtest takes a sample of the series.")];
      place.replaceChildren(heading, legendOf(found.view, columns), holder, ...none, ...explanationOf(found.view, data));
      holder.role = "img";
      holder.ariaLabel = `History and forecast of ${name}`;
      chart = drawChart(holder, found.view, columns, data.dated);
    }

    async function choose(name) {
      const found = held.get(name), isWhole = found && (found.view.parts || !data.hasInputs);
      latest = name;
      show(name, found, isServed ? "Loading…" : "This file has no chart of this series. nightcast serve shows the same page with any series.");
      if (isWhole || !isServed) return;
      try {
        // An address that holds a password, as a bookmark may, is no base for a request.
        const address = new URL(`series/${data.dataset}`, location.origin + location.pathname);
        address.search = new URLSearchParams({ horizon: data.horizon, unique_id: name });
        const response = await fetch(address), answer = await response.json();
        if (response.ok) held.set(name, answer);
        if (latest === name) show(name, held.get(name), String(answer.detail));
      } catch {
        if (latest === name && !found) show(name, null, "This series could not be fetched. Only nightcast serve gives series on request.");
      }
    }

    if (isServed) picker.querySelector(".unserved")?.remove();
    setUpFinder(picker.querySelector(".finder"), data, choose);
    new ResizeObserver(() => chart?.width !== place.clientWidth && chart?.setSize({ width: place.clientWidth, height: 320 })).observe(place);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => redraw());
  }

  for (const picker of document.querySelectorAll(".picker")) {
    // One in a folded section waits until that is opened, so that many horizons do not slow the page down.
    const fold = picker.closest("details:not([open])");
    if (fold) fold.addEventListener("toggle", () => setUpPicker(picker), { once: true });
    else setUpPicker(picker);
  }
})();
