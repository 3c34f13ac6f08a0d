import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { HttpJoin } from './http-join.js';

type Head = { statusCode: number; headers: OutgoingHttpHeaders };

/**
 * Keeps back the end of a response until its join has ended, so that a caller who sees success can rely on it. If the
 * join fails, the answer is withdrawn and `failed` must give another. Returns a wait for the answer being held, if any.
 */
export function holdResponse(
  join: HttpJoin,
  response: ServerResponse,
  failed: (error: unknown) => void,
): () => Promise<void> | undefined {
  const end = response.end.bind(response) as (...args: unknown[]) => ServerResponse;
  const unanswered = headOf(response);
  let held: Promise<void> | undefined;

  async function release(args: unknown[]): Promise<void> {
    // Until then the response looks unsent, so a handler that answers twice could change it.
    const answered = headOf(response);
    const error = await join.answer(answered.statusCode);
    response.end = end;
    join.runOutside(() => {
      if (error) return withdraw(error, error.statusCode);
      try {
        if (!response.headersSent) restore(response, answered);
        end(...args);
      } catch (error) {
        withdraw(error, 500);
      }
    });
  }

  function withdraw(error: unknown, statusCode: number): void {
    if (response.headersSent) response.destroy();
    else restore(response, { ...unanswered, statusCode });
    failed(error);
  }

  response.end = (...args: unknown[]) => {
    held ??= release(args);
    return response;
  };
  return () => held;
}

function headOf(response: ServerResponse): Head {
  return { statusCode: response.statusCode, headers: response.getHeaders() };
}

function restore(response: ServerResponse, { statusCode, headers }: Head): void {
  response.statusCode = statusCode;
  for (const name of response.getHeaderNames()) if (!(name in headers)) response.removeHeader(name);
  for (const [name, value] of Object.entries(headers)) {
    if (value !== undefined && response.getHeader(name) !== value) response.setHeader(name, value);
  }
}
