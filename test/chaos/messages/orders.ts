import type { Random } from '../random.js';
import { type Note, type Order, TOPICS } from './order.js';

/** The first publishes and relays. The second has a process that only publishes, and two that only relay. */
export const [SHOP, KIOSK] = ['shop', 'kiosk'];

/** Few enough that transactions often meet on one, and messages often wait for their key's earlier ones. */
const KEYS_PER_SERVICE = 24;
const NOTES_MAX = 8;
const DELAY_MAX_MS = 3_000;

const SHARES = {
  viaService: 0.12,
  rollsBack: 0.1,
  keyed: 0.85,
  delayed: 0.04,
  receipts: 0.08,
  required: 0.5,
  throws: 0.02,
};

export function keysOf(service: string): string[] {
  return Array.from({ length: KEYS_PER_SERVICE }, (_, index) => `${service}-${index}`);
}

export function drawOrder(random: Random, service: string, number: number): Order {
  const viaService = service === SHOP && random.chance(SHARES.viaService);
  const keys = [random.pick(keysOf(service)), random.pick(keysOf(service))];
  const notes = Array.from({ length: viaService ? 1 : random.between(1, NOTES_MAX + 1) }, (_, index): Note => {
    const note: Note = { number: `m${number}.${index}`, topic: random.pick(TOPICS) };
    if (random.chance(SHARES.throws)) note.throws = random.between(1, 3);
    if (viaService) return note;
    if (random.chance(SHARES.keyed)) note.key = random.pick(keys);
    if (random.chance(SHARES.delayed)) note.delayMs = random.between(1, DELAY_MAX_MS);
    if (random.chance(SHARES.receipts)) note.receipts = true;
    if (random.chance(SHARES.required)) note.required = true;
    return note;
  });
  notes.sort((a, b) => (a.key ?? '').localeCompare(b.key ?? ''));
  return { notes, viaService, rollsBack: random.chance(SHARES.rollsBack) };
}
