// Small helpers. Text reaches the page only as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];
export const clamp = (value, lowest, highest) => Math.min(Math.max(value, lowest), highest);
export const number = (value) => value.toLocaleString("en");

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

export function sentence(text) {
  return text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

export function press(button, isPressed) {
  button.setAttribute("aria-pressed", Boolean(isPressed));
}

export function badges(row) {
  const names = [
    row.status,
    row.isDoubtful && !row.mark && "doubtful",
    row.isEdited && "edited",
    row.hasDraft && "unsaved",
    row.mark,
  ];
  return names.filter(Boolean).map((name) => element("span", { className: `badge ${name}` }, name));
}

// A key's name, in lower case for letters. Null while the person types into a field.
export function keyOf(event) {
  const isInField = event.target.matches("input:not([type=range]), select");
  const slides = event.target.matches("input[type=range]") && /^(Arrow|Page|Home|End)/.test(event.key);
  const activates = event.target.matches("button, summary, a") && ["Enter", " "].includes(event.key);
  if ((isInField && event.key !== "Escape") || slides || activates) return null;
  return event.key.length === 1 ? event.key.toLowerCase() : event.key;
}
