// One instance of a bank. Each confirm writes an entry with no unique constraint, so a second effect would show.
import type { Knex } from 'knex';
import { post } from '../http.js';
import { config, serve, tercet } from '../service.js';
import { answerFor, Refusal, statusOf } from './answer.js';

export interface BankConfig {
  /** The ports of the other bank's instances. */
  peers: number[];
  redeliverAfterMs: number;
}

export interface Order {
  number: string;
  from: number;
  to: number;
  cents: number;
  style: 'root' | 'waiting' | 'decided';
}

interface Move {
  number: string;
  account: number;
  cents: number;
}

const DELIVERIES_MAX = 3;
/** How long a peer that has failed is passed over. */
const SHUN_MS = 500;

const { peers: peerPorts, redeliverAfterMs } = config as typeof config & BankConfig;

const change = (tx: Knex.Transaction, id: number, amounts: Record<string, number>): Knex.QueryBuilder =>
  tx('account').where({ id }).increment(amounts);

async function freeze(tx: Knex.Transaction, { account, cents }: Move): Promise<void> {
  const found: unknown = await change(tx, account, { balance: -cents, frozen: cents }).where('balance', '>=', cents);
  if (!found) throw new Refusal('insufficient funds');
}

async function settle(tx: Knex.Transaction, { number, account, cents }: Move): Promise<void> {
  await change(tx, account, { frozen: -cents });
  await tx('entry').insert({ transfer: number, account, cents: -cents });
}

async function release(tx: Knex.Transaction, { account, cents }: Move): Promise<void> {
  await change(tx, account, { balance: cents, frozen: -cents });
}

const debit = tercet.action('debit', { try: freeze, confirm: settle, cancel: release });

const credit = tercet.action('credit', {
  async try(tx: Knex.Transaction, { account, cents }: Move) {
    if (!(await change(tx, account, { frozen: cents }))) throw new Refusal('unknown payee');
  },
  async confirm(tx, { number, account, cents }: Move) {
    await change(tx, account, { balance: cents, frozen: -cents });
    await tx('entry').insert({ transfer: number, account, cents });
  },
  cancel: (tx, { account, cents }: Move) => change(tx, account, { frozen: -cents }),
});

const sendAsRoot = tercet.action(
  'send',
  {
    async try(tx: Knex.Transaction, move: Move, to: number) {
      await freeze(tx, move);
      await creditPayee({ ...move, account: to });
    },
    confirm: settle,
    cancel: release,
  },
  { root: true, key: ({ number }) => number },
);

async function send({ number, from, to, cents, style }: Order): Promise<void> {
  if (style === 'root') return sendAsRoot({ number, account: from, cents }, to);
  await tercet.transaction(
    async () => {
      await debit({ number, account: from, cents });
      await creditPayee({ number, account: to, cents });
    },
    { key: number, fingerprint: [from, to, cents], wait: style === 'decided' ? 'decided' : undefined },
  );
}

const peers = peerPorts.map((port) => ({ port, shunnedUntilMs: 0, asked: 0 }));

/** The least loaded, so that a stalled peer does not soon hold every caller. */
function nextPeer(): (typeof peers)[number] {
  const soonestMs = Math.max(Date.now(), Math.min(...peers.map((peer) => peer.shunnedUntilMs)));
  const usable = peers.filter((peer) => peer.shunnedUntilMs <= soonestMs);
  return usable.reduce((best, peer) => (peer.asked < best.asked ? peer : best));
}

function creditPayee(move: Move): Promise<void> {
  return tercet.call(async (headers) => {
    let answer = '';
    for (let delivery = 0; delivery < DELIVERIES_MAX; delivery++) {
      const peer = nextPeer();
      peer.asked++;
      answer = await post(peer.port, '/credit', move, redeliverAfterMs, headers).catch(String);
      peer.asked--;
      if (answer === 'confirmed') return;
      if (answer.startsWith('refused')) throw new Refusal(answer);
      peer.shunnedUntilMs = Date.now() + SHUN_MS;
    }
    throw new Error(`The other bank gave: ${answer}`);
  });
}

await tercet.start();
serve(async ({ url, headers }, body) => {
  try {
    if (url === '/status') return await statusOf(body as string);
    await (url === '/credit' ? tercet.join(headers, () => credit(body as Move)) : send(body as Order));
    return 'confirmed';
  } catch (error) {
    return answerFor(error);
  }
});
