type Parser = (text: string) => unknown;

const PARSERS = new Map<number, Parser>([
  [16, (text) => text === 't'], // boolean
  [17, parseBytes],
  [20, (text) => (Number.isSafeInteger(Number(text)) ? Number(text) : text)], // bigint
  [21, Number], // smallint
  [23, Number], // integer
  [700, Number], // real
  [701, Number], // double precision
]);

/** Parsers for Tercet's own rows, since an application can replace pg's for the whole process. The rest stays text. */
export const PLAIN_TYPES = { getTypeParser: (typeId: number): Parser => PARSERS.get(typeId) ?? String };

function parseBytes(text: string): Uint8Array {
  if (text.startsWith('\\x')) return Buffer.from(text.slice(2), 'hex');
  // With bytea_output = 'escape'.
  const unescape = (_: string, code: string): string => (code === '\\' ? code : String.fromCharCode(parseInt(code, 8)));
  return Buffer.from(text.replace(/\\(\\|[0-7]{3})/g, unescape), 'latin1');
}
