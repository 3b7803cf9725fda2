// One explanation, as elements.

import { amount, clock, count, element, span } from "./dom.js";

function place({ node, volumes, distance, value }) {
  const stored = Object.entries(volumes).map(([volume, site]) => `, ${volume} on ${site}`).join("");
  return `on ${node}${stored}${stored ? ` (distance ${amount(distance)})` : ""}, earning ${amount(value)} an hour`;
}

const list = (items) => element("ul", "", ...items.map((item) => element("li", "", ...[item].flat())));
const section = (title, items) => (items.length ? [element("h3", "", title), list(items)] : []);

function verdict(each) {
  const examples = Object.entries(each.examples ?? {}).map(([node, detail]) => (detail ? `${node}: ${detail}` : node));
  return [`${count(each.count)} ${each.verdict}`, element("div", "quiet", list(examples))];
}

function expected({ certainty, basis, within, isTooLate }) {
  const when = within === undefined ? "unknown" : `within ${span(within)} (${certainty})`;
  return `${when}${isTooLate ? ", past its max-wait" : ""}: ${basis}`;
}

export function explanationElements(found) {
  const { pods = [], nodes = [], advice = [], history = [] } = found;
  const facts = [
    found.value !== undefined && `Worth ${amount(found.value)} an hour${found.price === undefined ? "" : `, against a price of ${amount(found.price)}`}.`,
    found.waited !== undefined && `Waited ${span(found.waited)}.`,
    found.timeLeft !== undefined && `It is rejected in ${span(found.timeLeft)} unless it gets a place.`,
    found.position !== undefined && `Number ${count(found.position)} in the queue.`,
    found.isStandby && "This replica is not the leader, and knows only the cluster.",
  ];
  return [
    element("h2", "", found.request),
    element("p", "", element("span", `badge ${found.state}`, found.state), ` ${found.reason}`),
    element("p", "", found.message),
    element("p", "quiet", facts.filter(Boolean).join(" ")),
    ...section("Expected start", found.expectedStart ? [expected(found.expectedStart)] : []),
    ...section("Gang", found.gang?.summary ?? []),
    ...section("What would get it in", advice),
    ...section("Place", pods.map((each) => `${each.pod === found.request ? "" : `${each.pod} `}${place(each)}`)),
    ...section("Devices", Object.entries(found.devices ?? {}).map(([pod, names]) => `${pod === found.request ? "" : `${pod}: `}${names.join(", ")}`)),
    ...section("Best place now", found.best ? [place(found.best)] : []),
    ...section("Runner-up now", found.runnerUp ? [place(found.runnerUp)] : []),
    ...section("Nodes", nodes.map(verdict)),
    ...section("Decisions", history.map((each) => `${clock(each.time)} ${each.outcome}: ${each.reason}`)),
  ];
}
