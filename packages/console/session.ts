// Who is signed in. The token stays in each tab's own storage, and so goes with the last of them. Tabs hand it to each
// other, and the storage that they share holds only the name of the sign-in, whose removal signs them all out.
import type { Identity } from '../admin-api/contract.js';

/** Consoles behind one proxy share an origin, and must not be sent each other's tokens. */
const KEY = `tercet.token:${new URL('.', location.href).pathname}#`;

/** Another tab answers at once, if there is one. */
const ANSWER_WAIT_MS = 300;

interface SignIn {
  readonly name: string;
  readonly token: string;
}

export const session: { token: string | undefined; identity: Identity | undefined } = {
  token: undefined,
  identity: undefined,
};

const tabs = new BroadcastChannel(KEY);
let signIn: SignIn | undefined;

/** Resolves once it has this tab's sign-in, or another's. `onChange` is called when another tab signs in or out. */
export async function joinTabs(onChange: () => void): Promise<void> {
  const name = stored(() => localStorage.getItem(KEY));
  const token = name && stored(() => sessionStorage.getItem(KEY + name));
  keep(name && token ? { name, token } : undefined);
  let answered: (() => void) | undefined;
  tabs.onmessage = ({ data }: MessageEvent<SignIn | 'ask' | 'signOut'>) => {
    if (data === 'ask') return signIn && tabs.postMessage(signIn);
    const latest = data === 'signOut' ? undefined : data;
    if (latest?.name === signIn?.name) return;
    keep(latest);
    (answered ?? onChange)();
  };
  if (!name || signIn) return;
  tabs.postMessage('ask');
  await new Promise<void>((resolve) => setTimeout((answered = resolve), ANSWER_WAIT_MS));
  answered = undefined;
}

/** For every tab. */
export function keepToken(token: string | undefined): void {
  if (token === undefined && !signIn) return void (session.identity = undefined);
  keep(token === undefined ? undefined : { name: String(Date.now()), token });
  stored(() => (signIn ? localStorage.setItem(KEY, signIn.name) : localStorage.removeItem(KEY)));
  tabs.postMessage(signIn ?? 'signOut');
}

/** Only decides what is shown. The server checks every request. */
export function mayOperate(): boolean {
  return session.identity?.role === 'operator';
}

function keep(latest: SignIn | undefined): void {
  signIn = latest;
  session.token = latest?.token;
  session.identity = undefined;
  stored(() => {
    for (const key of Object.keys(sessionStorage)) if (key.startsWith(KEY)) sessionStorage.removeItem(key);
    if (latest) sessionStorage.setItem(KEY + latest.name, latest.token);
  });
}

function stored<T>(use: () => T): T | undefined {
  try {
    return use();
  } catch {
    // Where the browser forbids storage, a token lasts until the page is reloaded.
    return undefined;
  }
}
