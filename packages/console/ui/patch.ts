/**
 * Makes the children of `shown` like those of `wanted`, keeping the nodes that are in both. Replacing them would take
 * away focus, selected text and scroll positions at every refresh.
 */
export function patchChildren(shown: Element, wanted: Element): void {
  const old = byIdentity(shown);
  const next = byIdentity(wanted);
  for (const [identity, node] of old) if (!next.has(identity)) node.remove();

  let cursor = shown.firstChild;
  for (const [identity, node] of next) {
    const kept = old.get(identity);
    if (kept) patchNode(kept, node);
    if (kept && kept === cursor) cursor = kept.nextSibling;
    else shown.insertBefore(kept ?? node, cursor);
  }
}

function byIdentity(parent: Element): Map<string, ChildNode> {
  const seen = new Map<string, number>();
  const nodes = new Map<string, ChildNode>();
  for (const node of parent.childNodes) {
    const kind = `${node.nodeName} ${node instanceof Element ? node.getAttribute('data-key') : ''}`;
    const ordinal = seen.get(kind) ?? 0;
    seen.set(kind, ordinal + 1);
    nodes.set(`${ordinal} ${kind}`, node);
  }
  return nodes;
}

function patchNode(shown: ChildNode, wanted: ChildNode): void {
  if (!(shown instanceof Element && wanted instanceof Element)) {
    if (shown.nodeValue !== wanted.nodeValue) shown.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of wanted.attributes)
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  if (shown instanceof HTMLElement && wanted instanceof HTMLElement) shown.onclick = wanted.onclick;
  patchChildren(shown, wanted);
}
