// Polls the service and fills the page.

import { amount, byId, clock, count, element, fetchJson, nameButton, percent, span, table } from "./dom.js";
import { drawDevices } from "./devices.js";
import { explanationElements } from "./explanation.js";
import { drawHeat } from "./heat.js";
import { drawPrices } from "./prices.js";
import { drawQueue, drawReserved } from "./queue.js";
import { drawTenants } from "./tenants.js";

const POLL_MS = 2000;
const QUEUE_TIMEOUT = 120; // A long queue is worked out between slots.
let state = null;
let explained = null;
let asked = "";
let tenant = "";
let isPaused = false;

const sum = (counts) => Object.values(counts).reduce((total, each) => total + each, 0);

async function explain(name) {
  asked = name;
  let found = null, elements;
  try {
    found = await fetchJson(`api/explain?${new URLSearchParams({ name })}`);
    elements = explanationElements(found);
  } catch (error) {
    elements = [element("h2", "", name), element("p", "bad", `No explanation: ${error.message}`)];
  }
  if (asked !== name) return;
  explained = found;
  byId("explanation").replaceChildren(...elements);
  byId("drawer").hidden = false;
  byId("close").focus();
  drawCluster();
}

function closeExplanation() {
  [explained, asked, byId("drawer").hidden] = [null, "", true];
  drawCluster();
}

function drawCluster() {
  if (!state?.survey) return;
  const select = byId("resource"), names = ["", ...Object.keys(state.survey.loads).filter((name) => name !== "storage")];
  if (names.length !== select.length || names.some((name, index) => name !== select.options[index].value)) {
    select.replaceChildren(...names.map((name) => new Option(name || "fullest resource", name, false, name === select.value)));
  }
  const pods = explained?.pods ?? [];
  const compute = new Set(pods.map((pod) => pod.node)), storage = new Set(pods.flatMap((pod) => Object.values(pod.volumes)));
  drawHeat(state.survey, select.value, { compute, storage });
}

function drawFigures({ survey, outcomes }) {
  const { running, utilisation, earned, bound, pending, oldestWait } = survey, withData = sum(running) - running.none;
  const used = ["cpu", "nvidia.com/gpu", "storage"].filter((name) => name in utilisation).map((name) => `${name.split("/").at(-1)}\u00a0${percent(utilisation[name])}`);
  const figures = [
    ["Nodes", count(survey.names.length), used.join(", ")],
    ["Running pods", count(sum(running)), withData ? `${percent((running.node + running.rack) / withData)} in their data's rack` : ""],
    ["Earned per hour", amount(earned), bound ? `${amount(bound)} if nearest their data` : ""],
    ["Pending pods", count(sum(pending)), sum(pending) ? `the oldest for ${span(oldestWait)}` : ""],
    ["Requests placed", count(outcomes.placed ?? 0), `${count(outcomes.rejected ?? 0)} rejected, ${count(outcomes.invalid ?? 0)} invalid`],
  ];
  byId("figures").replaceChildren(
    ...figures.map(([title, figure, note]) =>
      element("div", "", element("dt", "", title), element("dd", "figure", figure), element("dd", "quiet", note))));
}

function drawDecisions({ decisions, role }) {
  const rows = decisions.map((each) =>
    [clock(each.time), nameButton(each.request), element("span", each.outcome, each.outcome), each.message]);
  const none = role === "standby" ? "Only the leader has decisions." : "None yet.";
  byId("decisions").replaceChildren(table(["Time", "Request", "Outcome", "Where, or why not"], rows, none));
}

function drawPlan(plan) {
  if (!plan) return byId("plan").replaceChildren(element("p", "quiet", "No plan has been made yet."));
  const rows = [
    ...plan.moves.map((move) => [nameButton(move.pod), `${move.from} → ${move.node}`]),
    ...plan.evictions.map((victim) => [nameButton(victim.pod), `evicted for ${victim.for}`]),
  ];
  const gain = `${count(plan.moveCount)} moves gain ${amount(plan.gain)} an hour, and cost ${amount(plan.cost)}.`;
  byId("plan").replaceChildren(
    element("p", "", rows.length ? gain : ""),
    table(["Pod", "Move"], rows, `No move pays, among ${count(plan.movable)} pods that may move.`));
}

function showRole(text, tone) {
  Object.assign(byId("role"), { textContent: text, className: `badge ${tone}` });
}

async function refresh() {
  state = await fetchJson("api/state");
  showRole(state.role, ["leader", "demo"].includes(state.role) ? "good" : "warn");
  byId("about").textContent = [`policy ${state.policy}`, state.pool && `pool ${state.pool}`].filter(Boolean).join(", ");
  Object.assign(byId("trouble"), { textContent: state.trouble, hidden: !state.trouble });
  if (state.survey) {
    drawFigures(state);
    drawReserved(state.survey);
    drawDevices(state.survey);
    drawTenants(state.survey, state.tenantCount);
    drawCluster();
  }
  drawPrices(state.prices);
  drawDecisions(state);
  drawPlan(state.plan);
}

async function refreshQueue() {
  const namespace = tenant;
  try {
    const listing = await fetchJson(`api/queue?${new URLSearchParams({ namespace })}`, QUEUE_TIMEOUT);
    if (namespace === tenant) drawQueue(listing, tenant);
  } catch {
    byId("queues").textContent = "no answer: showing the last queue";
  }
}

// The queue has a loop of its own, so that a long one holds up nothing else.
async function poll(renew, isFirst = true) {
  // Rows must not change under the keyboard's focus.
  const isInUse = document.activeElement.matches("button.name:focus-visible");
  if (isFirst || !(isPaused || isInUse || document.hidden)) await renew();
  setTimeout(poll, POLL_MS, renew, false);
}

addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.request) explain(dataset.request);
  if (dataset.tenant === undefined) return;
  tenant = dataset.tenant;
  refreshQueue();
  byId("waiting").scrollIntoView({ block: "nearest" });
});
byId("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  explain(byId("name").value.trim());
});
byId("pause").addEventListener("click", ({ target }) => {
  isPaused = !isPaused;
  Object.assign(target, { textContent: isPaused ? "Unfreeze" : "Freeze page", ariaPressed: isPaused });
});
byId("close").addEventListener("click", closeExplanation);
byId("resource").addEventListener("change", drawCluster);
addEventListener("keydown", ({ key }) => key === "Escape" && closeExplanation());
addEventListener("resize", drawCluster);
poll(() => refresh().catch(() => showRole("unreachable: showing the last state", "bad")));
poll(refreshQueue);
