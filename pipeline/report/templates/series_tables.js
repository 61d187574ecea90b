// What stands around the chart of one series: its facts, the parts of its forecast, and its steps.

/** What it is, from its line in the list, and what its past forecasts were worth. */
function factsOf(view, columns, line = [], data) {
  const sentences = data.statics.flatMap((name, i) => (line[FIRST_STATIC + i] ? [`${name}: ${line[FIRST_STATIC + i]}.`] : []));
  if (line[4]) sentences.push(`The sum of ${amount(line[4], 0)} series.`);
  const errors = [1, 0].flatMap((issued) => {
    const steps = [...columns.past.keys()].filter((i) => columns.issued[i] === issued && columns.past[i] != null && columns.actual[i] != null);
    const size = sum(steps.map((i) => Math.abs(columns.actual[i])));
    const error = sum(steps.map((i) => Math.abs(columns.past[i] - columns.actual[i])));
    return size ? [`${percent(error / size)} on the ${amount(steps.length, 0)} ${issued ? "issued" : "backtest"} steps`] : [];
  });
  if (errors.length) sentences.push(`WAPE in this chart: ${errors.join(", and ")}.`);
  if (!view.past) {
    if (!view.actual.some((value) => value != null)) sentences.push("It has no history yet, so its forecast goes by other series.");
    else if (line[4]) sentences.push("It has past forecasts once all of its series have them.");
    else sentences.push("No past forecast of it can be scored yet. Issued ones are drawn once their values come.");
  }
  return element("p", "aside facts", sentences.join(" "));
}

/** Without an explanation, an adjusted forecast still has two parts. */
function partsOf(view) {
  if (view.parts || !view.model) return view.parts;
  return [["the model's forecast", view.model], ["adjustment", view.forecast.map((value, step) => value - view.model[step])]];
}

/** The parts of the forecast, added up over the horizon, and the reasons for any adjustments. */
function explanationOf(view, data, line = []) {
  const notes = [...new Set(view.reasons ?? [])].filter(Boolean).map((reason) => element("p", "aside", "Adjusted: ", element("bdi", "", reason)));
  if (!view.parts && data.hasInputs) {
    const command = element("code", "", `nightcast forecast ${data.dataset} --explain`);
    notes.push(element("p", "absent", `This page has no effects of the inputs on this ${line[4] ? "total" : "series"}. `, command, " gives them."));
  }
  const parts = partsOf(view);
  if (!parts) return notes;
  const isBase = (name) => name === "baseline" || (!view.parts && name !== "adjustment");
  const rank = ([name, total]) => (isBase(name) ? Infinity : name === "adjustment" ? -1 : Math.abs(total));
  const totals = parts.map(([name, values]) => [name, sum(values)]).sort((a, b) => rank(b) - rank(a));
  const whole = sum(view.forecast);
  // Each step was rounded on its own. The first part takes up the difference, so that the column adds up.
  if (totals.length) totals[0][1] += whole - sum(totals.map(([, total]) => total));
  const largest = Math.max(Math.abs(whole), ...totals.map(([, total]) => Math.abs(total))) || 1;

  function row(className, label, total, write) {
    const bar = element("i", "");
    bar.style.width = `${(100 * Math.abs(total)) / largest}%`;
    const drawn = element("td", "", element("span", total < 0 ? "bar bad" : "bar", bar));
    return element("tr", className, element("td", "label", label), drawn, element("td", "n", write(total, view.decimals)));
  }

  const rows = totals.map(([name, total]) => row("", name === "baseline" ? "baseline, with the usual inputs" : name, total, isBase(name) ? amount : signed));
  const title = `What makes up the forecast${view.forecast.length > 1 ? `, over all ${view.forecast.length} steps` : ""}`;
  return [element("h4", "", title), element("table", "parts", ...rows, row("whole", "forecast", whole, amount)), ...notes];
}

function anomaliesOf(view, columns) {
  if (!view.anomalies) return [];
  const latest = view.anomalies.slice(-5);
  const items = latest.map((anomaly) => element("li", "", `${columns.labels[anomaly[0]]}, ${anomalyInWords(anomaly, view.decimals)}.`));
  const title = latest.length < view.anomalies.length ? `The latest ${latest.length} of ${view.anomalies.length} anomalies` : "Anomalies";
  return [element("h4", "", title), element("ul", "notes anomalies", ...items)];
}

/** The forecast by step, as a table that can be read out, and copied into a spreadsheet. */
function stepsOf(view, columns) {
  const labels = columns.labels.slice(columns.start);
  const numbers = [
    ["forecast", view.forecast],
    ["the model's", view.model],
    ["shadow", view.shadow],
    ["80% low", view.lo_80],
    ["80% high", view.hi_80],
    ["95% low", view.lo_95],
    ["95% high", view.hi_95],
  ].filter(([, values]) => values);
  // A phone has no room for the outer interval.
  const styleOf = (title) => (title.startsWith("95%") ? "n minor" : "n");
  const reasonTitle = view.reasons ? ["reason"] : [];
  const reasonAt = (step) => (view.reasons ? [view.reasons[step]] : []);

  const headings = [element("th", "", "step"), ...numbers.map(([title]) => element("th", styleOf(title), title)), ...reasonTitle.map((title) => element("th", "", title))];
  const rows = labels.map((label, step) => {
    const cells = numbers.map(([title, values]) => element("td", styleOf(title), amount(values[step], view.decimals)));
    return element("tr", "", element("th", "", label), ...cells, ...reasonAt(step).map((reason) => element("td", "reason", reason)));
  });
  const table = element("div", "steps", element("table", "", element("thead", "", element("tr", "", ...headings)), element("tbody", "", ...rows)));
  Object.assign(table, { tabIndex: 0, role: "region", ariaLabel: "The forecast by step" });

  const copy = button("Copy", () => {
    // A spreadsheet reads a date without its weekday.
    const lines = labels.map((label, step) => [label.replace(/^\w+ /, ""), ...numbers.map(([, values]) => values[step]), ...reasonAt(step).map(asCell)]);
    const text = [["step", ...numbers.map(([title]) => title), ...reasonTitle], ...lines].map((cells) => cells.join("\t")).join("\n");
    copy.textContent = toClipboard(text) ? "Copied" : "Select the table to copy it";
  });
  return [element("div", "spread", element("h4", "", "By step"), copy), table];
}

/** A spreadsheet runs a cell that starts like a formula, so such a text gets a leading apostrophe. */
function asCell(text) {
  return text.replace(/\s+/g, " ").replace(/^(?= ?["=+\-@])/, "'");
}

/** navigator.clipboard is absent from a page that another machine serves over plain HTTP. */
function toClipboard(text) {
  function fill(event) {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
  }
  document.addEventListener("copy", fill);
  const isCopied = document.execCommand("copy");
  document.removeEventListener("copy", fill);
  return isCopied;
}
