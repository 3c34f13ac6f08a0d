import { expect, test } from 'vitest';
import { loadConfig } from './config.js';

const load = (flags: Record<string, string | boolean>, TERCET_IMAGE = '1') =>
  loadConfig({ variables: { TERCET_IMAGE }, flags: { store: 'postgres://db/log', ...flags } });

test.each([
  [{}, '127.0.0.1', '127.0.0.1'],
  [{ tokensFile: 'tokens.yaml' }, '0.0.0.0', '0.0.0.0'],
  [{ tokensFile: 'tokens.yaml', listen: '127.0.0.1:7091' }, '127.0.0.1', '127.0.0.1'],
  [{ insecure: true }, '127.0.0.1', '127.0.0.1'],
  [{ insecure: true, listen: '0.0.0.0:7091' }, '0.0.0.0', '127.0.0.1'],
])('in the image, %j listens on %s, and on %s for operators', (flags, listen, admin) => {
  expect(load(flags)).toMatchObject({ listen: `${listen}:7091`, admin: `${admin}:7092` });
});

test("a SQLite log on the image's own disk is refused, however it is named", () => {
  const store = `sqlite:${import.meta.dirname}/log.db`;
  expect(() => load({ store })).toThrow('No volume is mounted');
  expect(load({ store }, '0')).toMatchObject({ store });
});
