// The address holds the whole view after its "#": the tab, its search, filters and order, and the open item.

const OPENERS = ["experiment", "release", "monitor"];
const namesItem = (name) => OPENERS.includes(name) || name.startsWith("key.");
const only = (address, wanted) =>
  Object.fromEntries(Object.entries(address).filter(([name]) => wanted(name)));

export const currentAddress = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

// The parameters that name the open item, or null if a list is shown.
export const itemOf = (address) =>
  OPENERS.some((name) => name in address) ? only(address, namesItem) : null;

export const tabOf = (address) => address.view ?? `${OPENERS.find((name) => name in address)}s`;

export const listOf = (address) => ({ view: tabOf(address), ...only(address, (name) => !namesItem(name)) });

// The same for every way of writing one link.
export const linkId = (link) =>
  JSON.stringify(
    Object.entries(link)
      .map(([name, value]) => [name, value.normalize()])
      .sort(),
  );

// An empty value is left out, unless it is part of a key.
export const href = (address) =>
  `#${new URLSearchParams(only(address, (name) => address[name] || namesItem(name)))}`;

// It opens an item, and keeps the list to which one comes back.
export const itemHref = (link) => href({ ...listOf(currentAddress()), ...link });

// With `replace`, Back skips the address that is left, as it should for each letter of a search.
export function go(address, replace = false) {
  try {
    history[replace ? "replaceState" : "pushState"](null, "", href(address));
    dispatchEvent(new HashChangeEvent("hashchange"));
  } catch {
    location[replace ? "replace" : "assign"](href(address)); // a sandboxed frame has no say in its history
  }
}
