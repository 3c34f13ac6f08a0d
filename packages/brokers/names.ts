import { createHash } from 'node:crypto';

const DIGEST_CHARS = 16;
const MAPPED = new RegExp(`--[0-9a-f]{${DIGEST_CHARS}}$`);

export interface NameRules {
  /** Matches each character that the broker refuses or confuses with another. It has the `g` flag. */
  readonly unsafe: RegExp;
  readonly maxChars: number;
}

/**
 * The name itself if the broker can take it, or else a likeness of it and its digest, so that distinct names stay
 * distinct. Brokers store the result: it must never change.
 */
export function brokerName(name: string, { unsafe, maxChars }: NameRules): string {
  const safe = name.replace(unsafe, '-');
  if (safe === name && name.length <= maxChars && !MAPPED.test(name)) return name;
  const suffix = `--${createHash('sha256').update(name).digest('hex').slice(0, DIGEST_CHARS)}`;
  return safe.slice(0, maxChars - suffix.length) + suffix;
}
