// The search and the list of series. A line is a name, volume, error, WAPE, a total's number of series, and static values.

const LINES_PER_PAGE = 100;
const FIRST_STATIC = 5;
const PLAIN_LETTERS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ı: "i" };
const collator = new Intl.Collator("en", { numeric: true });

/** In lower case and without accents. */
function folded(text) {
  const unmarked = text.toLowerCase().normalize("NFKD").replace(/[\u0300-\u036f]/g, "");
  return unmarked.replace(/[ßæœøłđı]/g, (letter) => PLAIN_LETTERS[letter]);
}

const isLetterOrDigit = (character = "") => /[\p{L}\p{N}]/u.test(character);

/** How well a text holds a word: 0 as a whole part, 2 at the start of one, 4 inside one, and Infinity not at all. */
function distance(text, word) {
  let best = Infinity;
  for (let at = text.indexOf(word); at >= 0; at = text.indexOf(word, at + 1)) {
    const starts = !isLetterOrDigit(word[0]) || !isLetterOrDigit(text[at - 1]);
    const ends = !isLetterOrDigit(word.at(-1)) || !isLetterOrDigit(text[at + word.length]);
    // Whoever types 2/ means store 2, and not store 12.
    if (starts || !word.includes("/")) best = Math.min(best, !starts ? 4 : ends ? 0 : 2);
  }
  return best;
}

/** The entries that hold every word, the best first. Those that match alike keep their order. */
function search(entries, typed) {
  const query = folded(typed.trim());
  const words = query.split(/\s+/);
  const matches = [];
  for (const entry of entries) {
    entry.name ??= folded(entry.line[0]);
    entry.statics ??= folded(entry.line.slice(FIRST_STATIC).join("\n"));
    let score = sum(words.map((word) => Math.min(distance(entry.name, word), distance(entry.statics, word) + 1)));
    if (score === Infinity) continue;
    if (entry.name.startsWith(words[0])) score -= 0.5;
    if (entry.name === query) score = entry.line[0] === typed.trim() ? -2 : -1;
    matches.push({ entry, score });
  }
  return matches.sort((a, b) => a.score - b.score).map((match) => match.entry);
}

/** `choose` hears of a name, and whether the arrow keys only pass over it. Returns a function that marks a name as chosen. */
function setUpFinder(finder, data, choose) {
  const input = finder.querySelector("input");
  const scroller = finder.querySelector(".found");
  const body = finder.querySelector("tbody");
  const more = finder.querySelector(".more");
  const entries = data.lines.map((line) => ({ line }));
  const isPartial = data.lines.length < data.total;
  let listed = [];
  let chosen = null;
  let column = 1;
  let descending = true;

  /** The list is one tab stop: the chosen row, or else the first. */
  function mark(name) {
    chosen = name;
    const rows = [...body.rows];
    const place = rows.findIndex((row, i) => listed[i].line[0] === name);
    rows.forEach((row, i) => {
      row.classList.toggle("selected", i === place);
      row.querySelector("button").ariaCurrent = i === place ? "true" : null;
      row.querySelector("button").tabIndex = i === Math.max(place, 0) ? 0 : -1;
    });
  }

  function showMore() {
    for (const { line } of listed.slice(body.rows.length, body.rows.length + LINES_PER_PAGE)) {
      const [name, volume, error, wape] = line;
      const label = element("td", "label", element("button", "", name));
      const size = volume == null ? element("em", "tag", "no forecast") : amount(volume);
      const figures = [size, amount(error), percent(wape)].map((content) => element("td", "n", content));
      const row = element("tr", "", label, ...figures);
      row.addEventListener("click", () => choose(name));
      body.append(row);
    }
    more.hidden = body.rows.length >= listed.length;
    mark(chosen);
  }

  function filter() {
    const isSearch = input.value.trim() !== "";
    listed = isSearch ? search(entries, input.value) : entries;
    const noun = data.lines.some((line) => line[4]) ? "series and totals" : "series";
    const rest = isPartial ? ` listed, of ${amount(data.total, 0)}. Press Enter to ask for an exact id.` : ` ${noun}.`;
    finder.querySelector(".tally").textContent = (isSearch ? `${amount(listed.length, 0)} of ` : "") + amount(entries.length, 0) + rest;
    body.replaceChildren();
    showMore();
    scroller.scrollTop = 0;
  }

  function sort() {
    const sign = descending ? -1 : 1;
    const byName = (a, b) => sign * collator.compare(a.line[0], b.line[0]);
    // A series with no past forecast has no error, and comes last either way.
    const byFigure = ({ line: a }, { line: b }) => (a[column] == null) - (b[column] == null) || sign * (a[column] - b[column]);
    entries.sort(column === 0 ? byName : byFigure);
    finder.querySelectorAll("th").forEach((heading, i) => (heading.ariaSort = i !== column ? null : descending ? "descending" : "ascending"));
    filter();
  }

  function moveTo(place) {
    if (place >= body.rows.length) showMore();
    const row = body.rows[Math.max(Math.min(place, body.rows.length - 1), 0)];
    if (!row) return;
    row.querySelector("button").focus();
    choose(listed[row.sectionRowIndex].line[0], true);
  }

  for (const heading of finder.querySelectorAll("th")) {
    heading.addEventListener("click", () => {
      const clicked = Number(heading.dataset.column);
      descending = clicked === column ? !descending : clicked > 0;
      column = clicked;
      sort();
    });
  }
  body.addEventListener("keydown", (event) => {
    const place = event.target.closest("tr").sectionRowIndex;
    const places = { ArrowDown: place + 1, ArrowUp: place - 1, PageDown: place + 10, PageUp: place - 10, Home: 0, End: body.rows.length - 1 };
    if (!(event.key in places)) return;
    event.preventDefault();
    moveTo(places[event.key]);
  });
  input.addEventListener("input", filter);
  input.addEventListener("keydown", (event) => {
    const typed = input.value.trim();
    const first = listed[0]?.line[0];
    if (event.key === "Enter" && (typed || first != null)) choose(first == null || (isPartial && typed) ? typed : first);
    if (event.key === "ArrowDown") {
      event.preventDefault();
      moveTo(0);
    }
  });
  more.addEventListener("click", showMore);
  sort();
  return mark;
}
