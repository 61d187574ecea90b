// Shows the chosen series, keeps it in the page's address, and follows the service that serves the page.

const isServed = location.protocol.startsWith("http");
const SECONDS_BETWEEN_LOOKS = 30;

/** An address that holds a password, as a bookmark may, is no base for a request. */
const serviceAddress = (path) => new URL(path, location.origin + location.pathname);

/** One dataset at one horizon. */
class Picker {
  constructor(root) {
    this.root = root;
    this.dataset = root.dataset.dataset;
    this.horizon = Number(root.dataset.horizon);
    this.place = root.querySelector(".chosen");
    this.name = null;
  }

  /** One in a folded section waits until that is opened, so that many horizons do not slow the page down. */
  setUp() {
    if (this.data) return;
    this.data = JSON.parse(this.root.querySelector("script").textContent);
    this.held = new Map(this.data.views.map((view) => [view.name, { view, clock: this.data.clocks[view.clock] }]));
    this.mark = setUpFinder(this.root.querySelector(".finder"), this.data, (name, isPassing) => {
      this.choose(name);
      remember(this, name, isPassing);
    });
    if (isServed) this.root.querySelector(".unserved")?.remove();
    new ResizeObserver(() => this.chart && this.chart.width !== this.place.clientWidth && this.redraw()).observe(this.place);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw());
  }

  /** By default the largest. */
  async choose(wanted) {
    this.setUp();
    const name = wanted ?? this.data.views[0].name;
    const held = this.held.get(name);
    const isCurrent = held && (held.view.absence || held.view.version === (this.servedVersion ?? held.view.version));
    const found = isCurrent ? held : null;
    this.name = name;
    this.mark(name);
    this.show(name, found, isServed ? "Loading…" : this.whyNotHeld(name));
    const isWhole = found && (found.isFetched || found.view.absence || found.view.parts || !this.data.hasInputs);
    if (isWhole || !isServed) return;

    const address = serviceAddress(`series/${this.dataset}`);
    address.search = new URLSearchParams({ horizon: this.horizon, unique_id: name });
    try {
      const response = await fetch(address);
      const answer = await response.json();
      if (response.ok) this.held.set(name, { ...answer, isFetched: true });
      if (this.name === name) this.show(name, response.ok ? answer : found, String(answer.detail));
    } catch {
      const message = "The service did not answer. Check your connection, and that nightcast serve is running. Then choose the series again.";
      if (this.name === name && !found) this.show(name, null, message);
    }
  }

  lineOf(name) {
    return this.data.lines.find((line) => line[0] === name);
  }

  whyNotHeld(name) {
    const line = this.lineOf(name);
    if (line && line[1] == null) return "It has no forecast, since it has no recent values. It is forecast once new ones come.";
    if (line || this.data.lines.length < this.data.total) return "This file has no chart of this series. nightcast serve shows the same page with any series.";
    return `${this.dataset} has no series or total of this name. Search for a part of it.`;
  }

  show(name, found, message) {
    this.chart?.destroy();
    this.chart = null;
    this.redraw = () => this.show(name, found, message);
    const heading = element("h4", "name", element("bdi", "", name));
    if (!found || found.view.absence) return this.place.replaceChildren(heading, element("p", "absent", found?.view.absence ?? message));

    const { view, clock } = found;
    const columns = columnsOf(view, clock);
    const line = this.lineOf(name);
    const holder = element("div", "chart");
    const zoom = element("span", "");
    Object.assign(holder, { role: "application", ariaLabel: `History and forecast of ${name}. The left and right arrows read each step.` });
    this.place.replaceChildren(
      element("div", "spread title", heading, zoom),
      factsOf(view, columns, line, this.data),
      legendOf(view, columns),
      holder,
      ...anomaliesOf(view, columns),
      ...explanationOf(view, this.data, line),
      ...stepsOf(view, columns),
    );
    this.chart = drawChart(holder, view, columns, this.data.dated);
    zoom.append(...zoomButtons(this.chart, columns));
  }

  /** The service may have another version in production than the file shows, as after `nightcast registry pull`. */
  follow(version) {
    if (version == null || version === (this.servedVersion ?? Number(this.root.dataset.version))) return;
    this.servedVersion = version;
    const article = this.root.closest("article");
    article.querySelector(`.outdated[data-horizon="${this.horizon}"]`)?.remove();
    if (version !== Number(this.root.dataset.version)) {
      const text = `At horizon ${this.horizon}, version ${version} is in production now. The chart under Find a series and the tables below it are that version's. The rest of this page is of version ${this.root.dataset.version}, until the next run.`;
      const notice = element("p", "notice outdated", text);
      notice.dataset.horizon = this.horizon;
      article.querySelector("header").after(notice);
    }
    if (this.name != null) this.choose(this.name);
  }
}

const pickers = [...document.querySelectorAll(".picker")].map((root) => new Picker(root));

/** Passing over a series with the arrow keys adds no step to the browser's history. */
function remember(picker, series, isPassing) {
  const query = new URLSearchParams({ dataset: picker.dataset, horizon: picker.horizon, series });
  const address = `?${query}#${picker.dataset}-picker`;
  const isNew = location.search + location.hash !== address;
  const chosenNames = pickers.map((each) => each.name);
  history[isNew && !isPassing ? "pushState" : "replaceState"](chosenNames, "", address);
}

/** Show the series that the address names. Returns its picker. */
function followAddress() {
  const query = new URLSearchParams(location.search);
  const named = pickers.find((picker) => picker.dataset === query.get("dataset") && String(picker.horizon) === query.get("horizon"));
  named?.root.closest("details")?.setAttribute("open", "");
  pickers.forEach((picker, i) => {
    // A link to a section keeps the address's series, and leaves no state.
    const earlier = history.state?.[i] ?? (named ? picker.name : null);
    const name = picker === named ? query.get("series") : earlier;
    const isShown = picker.name != null && picker.name === (name ?? picker.data.views[0].name);
    if (!isShown && !picker.root.closest("details:not([open])")) picker.choose(name);
  });
  const lost = document.querySelector(".lost");
  lost.hidden = Boolean(named) || !query.has("series");
  lost.textContent = `The link is to ${query.get("series")} in ${query.get("dataset")} at horizon ${query.get("horizon")}. This report has no such forecast.`;
  if (!lost.hidden) lost.scrollIntoView();
  return named;
}

let written;

/** A run, a promotion and a rollback each write the page anew. The address keeps the series through the reload. */
async function followService() {
  const notice = document.querySelector(".connection");
  try {
    const response = await fetch(serviceAddress("report-state"));
    // Any web server may hold a copy of the file. Only nightcast's has this route.
    if (!response.ok) return;
    const state = await response.json();
    notice.hidden = true;
    written ??= state.written;
    if (state.written && state.written !== written) return location.reload();
    for (const [dataset, horizon, version] of state.versions) {
      pickers.find((picker) => picker.dataset === dataset && picker.horizon === horizon)?.follow(version);
    }
  } catch {
    notice.hidden = written === undefined;
    notice.textContent = "The service does not answer, so this page may be out of date. Check your connection.";
  }
}

for (const picker of pickers) {
  picker.root.closest("details")?.addEventListener("toggle", (event) => event.target.open && picker.name == null && picker.choose());
}
for (const link of document.querySelectorAll("a.series")) {
  link.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    history.pushState(pickers.map((picker) => picker.name), "", link.getAttribute("href"));
    followAddress()?.root.scrollIntoView();
  });
}
addEventListener("popstate", followAddress);
const linked = followAddress();
// The browser scrolls to the section by itself, but a later horizon lies further down.
if (linked && location.hash === `#${linked.dataset}-picker`) addEventListener("load", () => linked.root.closest("details")?.scrollIntoView());

const fileTime = new Date(document.lastModified).toISOString().slice(0, 16).replace("T", " ");
document.querySelector(".written").textContent = `This file was written on ${fileTime} UTC.`;
if (isServed) {
  followService();
  setInterval(() => document.hidden || followService(), 1000 * SECONDS_BETWEEN_LOOKS);
  addEventListener("focus", followService);
  document.addEventListener("visibilitychange", () => document.hidden || followService());
}
