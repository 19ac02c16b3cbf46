// Building elements. Strings only ever become text nodes or attribute values, never markup.

const PROPERTIES = new Set(["value", "checked", "disabled", "hidden", "open", "multiple"]);
let counter = 0;

/** An element from "tag.class.class", attributes (`onclick` adds a listener) and children. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return furnish(document.createElement(tag), classes, attributes, children);
}

/** As `h`, in the SVG namespace. */
export function svg(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  return furnish(element, classes, attributes, children);
}

function furnish(element, classes, attributes, children) {
  if (classes.length) element.classList.add(...classes);
  fill(element, children); // first, as a select takes its value only once it has options
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === null) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (PROPERTIES.has(name)) element[name] = value;
    else element.setAttribute(name, value);
  }
  return element;
}

/** Replace the children of `element`. Arrays are flattened, and what is absent is left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** As `fill`, but only when `key` has changed, so that polling does not disturb the focus. */
export function refill(element, key, build) {
  const text = JSON.stringify(key);
  if (element.filledFor !== text) fill(element, build());
  element.filledFor = text;
}

export function uniqueId() {
  return `id-${++counter}`;
}

/** `work`, done at most once before each frame however often it is asked for. */
export function oncePerFrame(work) {
  let asked = false;
  return () => {
    if (asked) return;
    asked = true;
    requestAnimationFrame(() => {
      asked = false;
      work();
    });
  };
}
