// Each tenant's use as bars across the pool, with marks for what it is due and what it may have.

import { amount, bar, byId, count, element, inUnits, percent, quiet, span } from "./dom.js";

function use(tenant, resource, total, byWeight) {
  const used = tenant.used[resource] ?? 0, guaranteed = tenant.guaranteed[resource], maximum = tenant.maximum[resource];
  const marks = [
    guaranteed !== undefined && ["guaranteed", guaranteed / total, `${inUnits(resource, guaranteed)} guaranteed`],
    byWeight !== undefined && ["weighted", byWeight, `${percent(byWeight)} by weight`],
    maximum !== undefined && ["maximum", maximum / total, `at most ${inUnits(resource, maximum)}`],
  ].filter(Boolean);
  return element("div", "",
    bar(used / total, marks),
    element("div", "legend",
      element("span", "", `${inUnits(resource, used)} ${resource} (${percent(used / total)})`),
      ...marks.map(([kind, , text]) => element("span", "quiet", element("i", `mark ${kind}`), text))));
}

// The resource that it uses most of, and those in which it has a guarantee or a maximum.
function bars(tenant, capacity, byWeight) {
  const share = (resource) => (tenant.used[resource] ?? 0) / capacity[resource];
  const resources = Object.keys(capacity).sort((one, other) => share(other) - share(one));
  return resources
    .filter((resource, index) => !index || resource in tenant.guaranteed || resource in tenant.maximum)
    .map((resource, index) => use(tenant, resource, capacity[resource], index ? undefined : byWeight));
}

export function drawTenants({ tenants, capacity, byWeight }, total) {
  const weighted = new Map(Object.entries(byWeight));
  const items = tenants.map((each) => {
    const name = Object.assign(element("button", "name", each.name), { title: `Show only the queue of ${each.name}` });
    name.dataset.tenant = each.name;
    const terms = [each.parent && `in ${each.parent}`, weighted.size && `weight ${amount(each.weight)}`, each.lends && "lends"];
    const waiting = each.waiting ? `${count(each.waiting)} waiting, up to ${span(each.oldestWait)}` : "";
    return element("li", "",
      element("div", "title", element("span", "beside", name, quiet(terms.filter(Boolean).join(", "))), quiet(waiting)),
      ...bars(each, capacity, weighted.get(each.name)));
  });
  if (total > items.length) items.push(element("li", "quiet", `and ${count(total - items.length)} more`));
  const none = element("p", "quiet", "No namespace runs or waits for anything.");
  byId("tenants").replaceChildren(items.length ? element("ul", "rows", ...items) : none);
}
