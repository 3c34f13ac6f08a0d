// Takes a request along the route table to the backend.
import type { IncomingMessage } from 'node:http';
import {
  type AdminBackend,
  type AuditedAction,
  type RecordRefusal,
  type Route,
  ROUTE_NAMES,
  type RouteName,
  ROUTES,
} from '../../../admin-api/contract.js';
import { checkInput, type Fields, fillPath } from '../../../admin-api/input.js';
import type { Authenticator } from '../security/tokens.js';
import { checkSameOrigin, identify, refusalFor } from './guards.js';
import { jsonReply, Refusal, type HttpReply, requireMethod } from './replies.js';
import { bodyFields, queryFields } from './request-fields.js';
import type { WorkLimit } from './work-limit.js';

export interface Api {
  readonly backend: AdminBackend;
  readonly tokens: Authenticator | undefined;
  readonly limit: WorkLimit;
  readonly recordRefusal?: RecordRefusal;
  readonly publicHosts: ReadonlySet<string>;
}

export interface Match {
  readonly name: RouteName;
  readonly fromPath: Fields;
}

const PATTERNS = ROUTE_NAMES.map((name) => ({
  name,
  pattern: new RegExp(`^${fillPath(ROUTES[name], (field) => `(?<${field}>[^/]+)`)}$`),
}));

export function matchRoute(path: string): Match | undefined {
  const found = PATTERNS.find(({ pattern }) => pattern.test(path));
  return found && { name: found.name, fromPath: { ...found.pattern.exec(path)?.groups } };
}

export async function answerRoute(
  { backend, tokens, limit, recordRefusal, publicHosts }: Api,
  { name, fromPath }: Match,
  request: IncomingMessage,
  query: string,
): Promise<HttpReply> {
  const route: Route = ROUTES[name];
  checkSameOrigin(request, publicHosts);
  const identity = identify(request, tokens, route.role);
  const refusal = refusalFor(identity, route.role);
  if (refusal) {
    const record = async (): Promise<void> => {
      const input = await inputOf(route, fromPath, request, query);
      await limit.run('read', async () =>
        recordRefusal?.(name as AuditedAction, input, identity.name, refusal.message),
      );
    };
    // It is refused whether or not that can be recorded.
    await record().catch(() => {});
    throw refusal;
  }
  const input = await inputOf(route, fromPath, request, query);
  if (name === 'whoAmI') return jsonReply(identity);

  // The input has just passed the schema from which this method takes its type.
  const output = await limit.run<unknown>(route.method === 'GET' ? 'read' : 'action', () =>
    backend[name](input as never, identity.name),
  );
  // This drops what the contract does not list, such as a stored payload that came along in a spread.
  return jsonReply(route.output.parse(output));
}

async function inputOf(route: Route, fromPath: Fields, request: IncomingMessage, query: string): Promise<Fields> {
  requireMethod(request, route.method);
  const given = route.method === 'GET' ? queryFields(route, query) : await bodyFields(request, query);
  for (const [field, value] of Object.entries(fromPath)) {
    if (!Object.hasOwn(given, field) || given[field] === value) continue;
    throw new Refusal(400, 'INVALID_ARGUMENT', `${field} differs from the one in the path. Give it only there.`);
  }
  return checkInput(route, { ...given, ...fromPath });
}
