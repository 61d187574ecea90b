// What the page's other scripts share. Users' text only ever enters the page as text nodes.

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function button(label, onPress) {
  const made = element("button", "action", label);
  made.addEventListener("click", onPress);
  return made;
}

function amount(value, decimals) {
  if (value == null) return "–";
  const isSmall = decimals == null && Math.abs(value) < 100;
  const digits = isSmall ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: decimals ?? 0 };
  return value.toLocaleString("en", { ...digits, signDisplay: "negative" });
}

const signed = (value, decimals) => (value > 0 ? "+" : "") + amount(value, decimals);
const percent = (value) => (value == null ? "–" : value.toLocaleString("en", { style: "percent" }));
const sum = (values) => values.reduce((total, value) => total + value, 0);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
