import { createRequire } from 'node:module';

interface HeaderCase {
  readonly name: string;
  readonly values: string[];
}

interface ValidHeader extends HeaderCase {
  readonly log: string;
  readonly tx: string;
  readonly at: string;
  readonly trace?: string;
  readonly written: string;
}

interface CodecCase {
  readonly name: string;
  readonly json?: string;
  readonly hex?: string;
}

interface ValidValue extends CodecCase {
  readonly kind: string;
  readonly canonical: string;
  readonly digest: string;
  readonly optional?: boolean;
}

const load = (name: string): unknown => createRequire(import.meta.url)(`../../proto/vectors/${name}.json`);

export const HEADER_VECTORS = load('header') as { valid: ValidHeader[]; invalid: HeaderCase[] };
export const CODEC_VECTORS = load('codec') as { valid: ValidValue[]; invalid: CodecCase[] };

export function payloadOf({ json, hex = '' }: Omit<CodecCase, 'name'>): Uint8Array {
  return json === undefined ? Buffer.from(hex, 'hex') : Buffer.from(`\x01${json}`);
}
