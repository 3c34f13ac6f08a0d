/** The attributes of a CloudEvent in binary mode, if the headers hold any. */
export function attributesIn(
  headers: Iterable<readonly [string, unknown]>,
  prefix: RegExp,
): Record<string, string> | undefined {
  const attributes: [string, string][] = [];
  for (const [name, value] of headers) {
    const text = prefix.test(name) ? headerText(value) : undefined;
    if (text !== undefined) attributes.push([name.replace(prefix, '').toLowerCase(), text]);
  }
  return attributes.length > 0 ? Object.fromEntries(attributes) : undefined;
}

export function headerText(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  if (Buffer.isBuffer(value) || typeof value === 'number' || typeof value === 'boolean') return value.toString();
  return undefined;
}
