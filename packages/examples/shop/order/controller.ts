import { Body, Controller, HttpException, Param, Post } from '@nestjs/common';
import { type ErrorCode, Tercet, TercetError } from 'tercet';
import { type Cart, cartSchema, type Hold, holdSchema, valid } from '../contracts.js';
import { Checkout } from './checkout.js';
import type { Sale } from './orders.js';

const STATUS_OF: Partial<Record<ErrorCode, number>> = {
  NOT_FOUND: 404,
  CONFLICT: 409,
  TRANSACTION_CANCELLED: 422,
  CALL_FAILED: 502,
  UNAVAILABLE: 503,
  OUTCOME_UNKNOWN: 504,
};

/** Customers call this, so it has no `@Join()`. A real shop would also check whose order it is. */
@Controller()
export class OrderController {
  constructor(
    private readonly tercet: Tercet,
    private readonly checkout: Checkout,
  ) {}

  @Post('orders')
  buy(@Body(valid(cartSchema)) cart: Cart): Promise<Sale> {
    return this.checkout.buy(cart).catch(explain);
  }

  @Post('holds')
  hold(@Body(valid(holdSchema)) hold: Hold): Promise<Sale> {
    return this.checkout.hold(hold).catch(explain);
  }

  @Post('holds/:order/confirm')
  async confirm(@Param('order') key: string): Promise<void> {
    await this.tercet.confirm({ key }).catch(explain);
  }

  @Post('holds/:order/cancel')
  async cancel(@Param('order') key: string): Promise<void> {
    await this.tercet.cancel({ key }).catch(explain);
  }
}

async function explain(error: unknown): Promise<never> {
  if (!(error instanceof TercetError)) throw error;
  // The other service's refusal is meant for the customer.
  if (error.response?.status === 422) throw new HttpException((await error.response.json()) as object, 422);
  const status = STATUS_OF[error.code];
  throw status ? new HttpException(error.code, status, { cause: error }) : error;
}
