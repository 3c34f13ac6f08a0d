// What a web framework would do.
import { createServer, type IncomingMessage, type Server } from 'node:http';
import { z } from 'zod';

const BODY_MAX_CHARS = 4_096;

export interface Answer {
  status: number;
  body: unknown;
}

export class BadRequest extends Error {}

export function jsonServer(answer: (request: IncomingMessage) => Promise<Answer>): Server {
  return createServer((request, response) => {
    void answer(request).then(({ status, body }) => {
      response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
    });
  });
}

export async function readJson<T>(request: IncomingMessage, schema: z.ZodType<T>): Promise<T> {
  let text = '';
  for await (const chunk of request.setEncoding('utf8').iterator({ destroyOnReturn: false })) {
    text += chunk as string;
    if (text.length > BODY_MAX_CHARS) throw new BadRequest(`the body is over ${BODY_MAX_CHARS} characters`);
  }
  try {
    return schema.parse(JSON.parse(text));
  } catch (error) {
    if (!(error instanceof z.ZodError)) throw new BadRequest('the body is not JSON');
    throw new BadRequest(error.issues.map(({ path, message }) => `${path.join('.') || 'body'}: ${message}`).join('; '));
  }
}
