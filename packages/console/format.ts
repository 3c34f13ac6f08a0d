import type { CappedCount } from '../admin-api/contract.js';

/** Characters that draw nothing, or change how their neighbours are drawn. The group keeps them in a `split`. */
export const UNSEEN = /([\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}])/gu;

export function codePointOf(character: string): string {
  return `U+${(character.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, '0')}`;
}

/** For places that hold only plain text, such as a label or the window's title. */
export function visible(text: string): string {
  return text.replace(UNSEEN, (character) => `[${codePointOf(character)}]`);
}

export function number(value: number): string {
  return value.toLocaleString('en-US', { maximumFractionDigits: value < 100 ? 1 : 0 });
}

export function counted(count: number, noun: string): string {
  return `${number(count)} ${noun}${count === 1 ? '' : 's'}`;
}

export function capped({ count, capped }: CappedCount): string {
  return `${number(count)}${capped ? '+' : ''}`;
}

export function duration(ms: number): string {
  if (ms < 1_000) return `${number(Math.max(0, ms))} ms`;
  if (ms < 10_000) return `${number(ms / 1_000)} s`;
  const seconds = Math.floor(ms / 1_000);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  const pair = (large: string, rest: number, unit: string): string => (rest ? `${large} ${rest} ${unit}` : large);
  if (minutes < 1) return `${seconds} s`;
  if (minutes < 10) return pair(`${minutes} min`, seconds % 60, 's');
  if (hours < 1) return `${minutes} min`;
  if (hours < 24) return pair(`${hours} h`, minutes % 60, 'min');
  return pair(`${Math.floor(hours / 24)} d`, hours % 24, 'h');
}

/** `nowMs` is the log's clock: the browser's may be wrong. */
export function relative(atMs: number, nowMs: number): string {
  const apartMs = Math.floor(Math.abs(atMs - nowMs) / 1_000) * 1_000;
  if (apartMs === 0) return atMs > nowMs ? 'in a moment' : 'just now';
  return atMs > nowMs ? `in ${duration(apartMs)}` : `${duration(apartMs)} ago`;
}

/** In UTC, so that everyone who opens a link reads the same time. */
export function timestamp(atMs: number): string {
  const date = new Date(atMs);
  return Number.isNaN(date.getTime())
    ? String(atMs)
    : date
        .toISOString()
        .replace('T', ' ')
        .replace(/\.\d+Z$/, ' UTC');
}

/** `awaitingSignal` becomes "awaiting signal". */
export function words(identifier: string): string {
  return identifier.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
}

/** Up to here, one line reads better. */
const ONE_LINE_MAX_CHARS = 120;
/** Deeper levels are not indented further, or a value of only brackets would grow with its square. */
const INDENTS_MAX = 20;
const JSON_TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[^\s"{}[\],:]+|\S/g;

/** Lays long JSON out. It moves the text's own tokens, since parsing would round large numbers. */
export function indented(text: string): string {
  try {
    if (text.length <= ONE_LINE_MAX_CHARS) return text;
    JSON.parse(text);
  } catch {
    return text;
  }
  let depth = 0;
  const newLine = (): string => `\n${'  '.repeat(Math.min(depth, INDENTS_MAX))}`;
  const pieces = (text.match(JSON_TOKEN) ?? []).map((token) => {
    if (token === '{' || token === '[') return (depth++, token + newLine());
    if (token === '}' || token === ']') return (depth--, newLine() + token);
    return token === ',' ? `,${newLine()}` : token === ':' ? ': ' : token;
  });
  return pieces.join('');
}
