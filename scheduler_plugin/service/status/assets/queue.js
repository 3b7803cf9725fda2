// What waits, in order, and the room that is reserved.

import { amounts, byId, count, element, lines, nameButton, plural, quiet, span, table } from "./dom.js";

const MOST_NAMED = 6;
const STALE = 5;

function expected({ certainty, basis, within, isTooLate }) {
  const note = isTooLate ? element("span", "bad", "past its max-wait") : quiet(certainty);
  const made = within === undefined ? quiet("unknown") : lines(within < 1 ? "now" : `in ${span(within)}`, note);
  made.title = basis;
  return made;
}

function row(each) {
  const about = [each.gang, each.priority && `priority ${count(each.priority)}`].filter(Boolean).join(", ");
  const why = element("div", "", `${each.reason} `, each.isReserved ? element("span", "badge reserved", "room reserved") : "");
  const message = Object.assign(element("div", "quiet clipped", each.message), { title: each.message });
  return [
    count(each.position),
    lines(nameButton(each.request), quiet(about)),
    lines(plural(each.pods, "pod"), quiet(amounts(each.requests))),
    span(each.waited),
    lines(why, message),
    expected(each.expectedStart),
  ];
}

export function drawQueue({ workloads, waiting, order, age, role }, tenant) {
  const facts = [
    `${count(waiting)} waiting, in the ${order} order`,
    waiting > workloads.length && `the first ${count(workloads.length)} are listed`,
    age > STALE && role !== "demo" && `as of ${span(age)} ago`,
  ];
  byId("queues").textContent = waiting ? facts.filter(Boolean).join("; ") : "";
  Object.assign(byId("all"), { hidden: !tenant, textContent: `Only ${tenant}: show all` });
  const none = { standby: "Only the leader has a queue.", starting: "Not known yet." }[role] ?? "Nothing is waiting.";
  byId("queue").replaceChildren(table(["#", "Workload", "Asks", "Waited", "Why", "Expected start"], workloads.map(row), none));
}

function where({ nodes }) {
  if (!nodes.length) return "of its tenant's share";
  const more = nodes.length > MOST_NAMED ? ` and ${count(nodes.length - MOST_NAMED)} more` : "";
  return `on ${nodes.slice(0, MOST_NAMED).join(", ")}${more}`;
}

export function drawReserved({ reserved, idleReserved: idle }) {
  const items = reserved.owners.map((each) =>
    element("li", "",
      nameButton(each.request),
      element("div", "", `${plural(each.pods, "pod")} ${where(each)}`),
      quiet(`${amounts(each.amounts)}; for ${each.reason}${each.lapsesIn === null ? "" : `; lapses in ${span(each.lapsesIn)}`}`)));
  if (reserved.count > items.length) items.push(element("li", "quiet", `and ${count(reserved.count - items.length)} more`));
  byId("reserved").replaceChildren(items.length ? element("ul", "rows", ...items) : element("p", "quiet", "No room is reserved."));
  const idleness = idle.nodes ? `Idle now, on ${plural(idle.nodes, "node")}: ${amounts(idle.amounts)}.` : "None of it is idle.";
  byId("idle").textContent = items.length ? idleness : "";
}
