// Pages describe what they want with `h`, and `patch` changes only what differs, so that a
// refresh keeps focus, scroll, selection and typed text. Strings only ever become text nodes.

const TEXT = "#text";
const SVG = "http://www.w3.org/2000/svg";
const SVG_TAGS = ["svg", "path"];
const described = new WeakMap();

/** `h("td.number", {title: "…"}, children…)`. The properties may be left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const given = rest[0]?.constructor === Object ? rest.shift() : {};
  const names = [...classes, given.class].filter(Boolean).join(" ");
  return new Description(tag, { ...given, class: names || null }, describeAll(rest));
}

class Description {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

function describeAll(children) {
  // A child that is absent keeps its place, so that its siblings keep their nodes.
  return children.flat(Infinity).map((child) => {
    if (child instanceof Description) return child;
    return new Description(TEXT, { data: child === false ? "" : String(child ?? "") }, []);
  });
}

export function patch(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, describeAll(children));
  const dropped = focused.isConnected && document.activeElement === document.body;
  if (dropped) focused.focus({ preventScroll: true }); // moving a node blurs it
}

function identity({ tag, props }, index) {
  return props.key === undefined ? `${tag} at ${index}` : `${tag} is ${props.key}`;
}

function patchChildren(parent, children) {
  const unused = new Map([...parent.childNodes].map((node) => [described.get(node)?.id, node]));
  const nodes = children.map((child, index) => {
    const id = identity(child, index);
    const node = unused.get(id) ?? create(child.tag);
    unused.delete(id);
    update(node, child, id);
    return node;
  });
  for (const node of unused.values()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create(tag) {
  if (SVG_TAGS.includes(tag)) return document.createElementNS(SVG, tag);
  return tag === TEXT ? document.createTextNode("") : document.createElement(tag);
}

function update(node, { tag, props, children }, id) {
  const before = described.get(node)?.props ?? {};
  described.set(node, { id, props });
  // A custom element, whose tag has a hyphen, manages its own children.
  if (tag !== TEXT && !tag.includes("-")) patchChildren(node, children);
  for (const name of Object.keys({ ...before, ...props })) {
    if (name !== "key" && props[name] !== before[name]) set(node, name, props[name], before[name]);
  }
}

function set(node, name, value, before) {
  if (name === "style") {
    // The content security policy forbids the `style` attribute, but allows `node.style`.
    for (const key of Object.keys({ ...before, ...value })) {
      node.style.setProperty(key, value?.[key] ?? "");
    }
  } else if (name === "data" || name === "value" || name.startsWith("on")) {
    if (node[name] !== value) node[name] = value ?? (name === "value" ? "" : null);
  } else if (value === null || value === undefined || value === false) {
    node.removeAttribute(name);
  } else {
    node.setAttribute(name, value === true ? "" : value);
  }
}
