// A chart for each priced resource, each on its own scale from zero.

import { amount, byId, clock, element } from "./dom.js";

const UNITS = new Map([["cpu", "per core"], ["memory", "per GiB"], ["storage", "per GiB"], ["ephemeral-storage", "per GiB"]]);

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function chart(samples, name) {
  const prices = samples.map(([, each]) => each[name] ?? 0), peak = Math.max(...prices);
  const start = samples[0][0], length = samples.at(-1)[0] - start || 1;
  const points = samples.map(([time], index) => `${(100 * (time - start)) / length},${98 - (96 * prices[index]) / (peak || 1)}`).join(" ");
  const latest = element("span", "", element("b", "", amount(prices.at(-1))), ` ${UNITS.get(name) ?? "each"}`);
  latest.append(element("span", "quiet", `, peak ${amount(peak)}`));
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", class: name === "storage" ? name : "" };
  return [
    element("div", "title", element("span", "", name), latest),
    shape("svg", frame, shape("polygon", { points: `0,100 ${points} 100,100` }), shape("polyline", { points })),
  ];
}

export function drawPrices(samples) {
  const names = Object.keys(samples.at(-1)?.[1] ?? {}).filter((name) => samples.some(([, each]) => each[name] > 0));
  if (!names.length) {
    const why = samples.length ? "Every price is zero." : "The policy has set no prices.";
    byId("prices").replaceChildren(element("p", "quiet", why));
    return;
  }
  const ends = [samples[0], samples.at(-1)].map(([time]) => element("span", "", clock(time)));
  byId("prices").replaceChildren(...names.flatMap((name) => chart(samples, name)), element("div", "title quiet", ...ends));
}
