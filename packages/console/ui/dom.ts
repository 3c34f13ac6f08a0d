// The only way in which the console makes elements. A string always becomes text, never markup.
import { codePointOf, UNSEEN, visible } from '../format.js';

const UNSEEN_BUT_LAYOUT = new RegExp(`(?![\\n\\t])${UNSEEN.source}`, UNSEEN.flags);

export type Child = Node | string | false | undefined | readonly Child[];

/** `data-key` names an element among its siblings, so that a refresh keeps it. */
type Attributes = Record<string, string | number | boolean | undefined>;

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag: keyof SVGElementTagNameMap, attributes: Attributes, ...children: Child[]): SVGElement {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

export function button(label: Child, onclick: () => void, attributes: Attributes = {}): HTMLButtonElement {
  return Object.assign(h('button', { type: 'button', ...attributes }, label), { onclick });
}

function fill<E extends Element>(element: E, attributes: Attributes, children: Child[]): E {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === false) continue;
    element.setAttribute(name, value === true ? '' : visible(String(value)));
  }
  append(element, children);
  return element;
}

function append(parent: Element, child: Child): void {
  if (child === undefined || child === false) return;
  if (child instanceof Node) parent.append(child);
  else if (typeof child === 'string') appendText(parent, child);
  else for (const each of child) append(parent, each);
}

function appendText(parent: Element, text: string): void {
  for (const [index, piece] of text.split(parent.localName === 'pre' ? UNSEEN_BUT_LAYOUT : UNSEEN).entries()) {
    if (index % 2 === 1) parent.append(h('span', { class: 'unseen' }, codePointOf(piece)));
    else if (piece) parent.append(piece);
  }
}
