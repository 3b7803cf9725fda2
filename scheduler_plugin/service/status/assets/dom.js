// Building elements and wording figures. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export const quiet = (text) => element("span", "quiet", text);
export const lines = (...parts) => element("div", "lines", ...parts);

// A click on it opens its explanation.
export function nameButton(name) {
  const button = Object.assign(element("button", "name", name), { title: name });
  button.dataset.request = name;
  return button;
}

// Filled up to `share`. Each mark is its class and its own share.
export function bar(share, marks = []) {
  const part = (className, side, length) => {
    const made = element("i", className);
    made.style[side] = `${100 * Math.min(length, 1)}%`;
    return made;
  };
  return element("div", "bar", part("used", "width", share), ...marks.map(([kind, at]) => part(`mark ${kind}`, "left", at)));
}

// A narrow screen shows no headings, so each cell carries its own.
export function table(headings, rows, whenEmpty) {
  if (!rows.length) return element("p", "quiet", whenEmpty);
  const cell = (content, index) => {
    const made = element("td", "", content);
    made.dataset.heading = headings[index];
    return made;
  };
  const head = element("tr", "", ...headings.map((heading) => element("th", "", heading)));
  return element("table", "", head, ...rows.map((cells) => element("tr", "", ...cells.map(cell))));
}

export async function fetchJson(path, seconds = 15) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(1000 * seconds) });
  if (!answer.ok) throw new Error((await answer.text()).trim());
  return answer.json();
}

export const count = (number) => number.toLocaleString("en");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(100 * share)}%`;
export const amount = (number) =>
  number.toLocaleString("en", { maximumSignificantDigits: number < 1000 ? 3 : 4, notation: number < 1e6 ? "standard" : "compact" });

// Amounts are given in cores, bytes or units.
export function inUnits(resource, number) {
  if (!/(memory|storage)$|^hugepages-/.test(resource)) return amount(number);
  return number < 2 ** 40 ? `${amount(number / 2 ** 30)}Gi` : `${amount(number / 2 ** 40)}Ti`;
}

export function amounts(byResource) {
  return Object.entries(byResource)
    .filter(([name]) => name !== "pods")
    .map(([name, each]) => `${inUnits(name, each)}\u00a0${name}`)
    .join(", ");
}

export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

// A simulation counts from its start, and so shows in UTC as the time of its day.
export const clock = (time) =>
  new Date(1000 * time).toLocaleTimeString("en-GB", { timeZone: time < 1e9 ? "UTC" : undefined });
