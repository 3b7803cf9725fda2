// DRA devices. A cluster that has none gets no panel.

import { bar, byId, count, element, percent, plural, quiet } from "./dom.js";

export function drawDevices({ devices: { kinds, faults }, utilisation }) {
  byId("hardware").hidden = !kinds.length && !faults.length;
  const items = kinds.map(({ driver, resource, total, allocated, reserved, tainted }) => {
    // Shares and partitions make a count of devices a poor measure of use.
    const used = utilisation[resource];
    const facts = [
      `${count(allocated)} of ${plural(total, "device")} allocated`,
      reserved && `${count(reserved)} reserved`,
      tainted && `${count(tainted)} tainted`,
    ];
    return element("li", "",
      element("div", "title", element("span", "", resource || "in no DeviceClass"), quiet(driver)),
      used === undefined ? "" : bar(used),
      element("div", "legend", element("span", "", facts.filter(Boolean).join(", ")), quiet(used === undefined ? "" : `${percent(used)} in use`)));
  });
  byId("devices").replaceChildren(element("ul", "rows", ...faults.map((fault) => element("li", "bad", fault)), ...items));
}
