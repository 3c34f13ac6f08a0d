// One of the shop's services, as a process: node server.js order|stock|payment
import type { INestApplication, NestApplicationOptions } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';

const OPTIONS: NestApplicationOptions = { logger: ['warn', 'error'] };

/** Each process loads only its own ORM and platform. */
async function create(service: string | undefined): Promise<INestApplication> {
  if (service === 'order') return NestFactory.create((await import('./order/module.js')).OrderModule, OPTIONS);
  if (service === 'stock') return NestFactory.create((await import('./stock/module.js')).StockModule, OPTIONS);
  if (service !== 'payment') throw new Error('Name a service: order, stock or payment.');
  const { FastifyAdapter } = await import('@nestjs/platform-fastify');
  return NestFactory.create((await import('./payment/module.js')).PaymentModule, new FastifyAdapter(), OPTIONS);
}

const app = await create(process.argv[2]);
await app.enableShutdownHooks().listen(process.env.PORT ?? 0, '127.0.0.1');
console.log(`listening at ${await app.getUrl()}`);
