// All that a view shows is named after the "#", so that any view can be shared, under any path prefix.

export type Query = Record<string, string | undefined>;

export function linkTo(path: string, query: Query = {}): string {
  const text = new URLSearchParams(
    Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : [])),
  ).toString();
  return `#/${path}${text && `?${text}`}`;
}

export const transactionLink = (transactionId: string): string => linkTo(`transactions/${transactionId}`);
export const messageLink = (id: string): string => linkTo('messages/show', { id });

export function parseLink(hash: string): { path: string; query: Query } {
  const [path = '', ...rest] = hash.replace(/^#\/?/, '').split('?');
  const entries = [...new URLSearchParams(rest.join('?'))].filter(([, value]) => value !== '');
  return { path, query: Object.fromEntries(entries) };
}

/** Following a link to the view that is already open loads it afresh. */
export function navigate(link: string): void {
  if (location.hash === link) dispatchEvent(new HashChangeEvent('hashchange'));
  else location.hash = link;
}
