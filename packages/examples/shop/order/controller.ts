import { Body, Controller, HttpException, Param, Post } from '@nestjs/common';
import { type ErrorCode, type Extended, Tercet, TercetError } from 'tercet';
import {
  type Cart,
  cartSchema,
  extensionSchema,
  type Hold,
  holdSchema,
  type Line,
  packingSchema,
  type Shipment,
  valid,
} from '../contracts.js';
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

  @Post('holds/:order/extend')
  extend(@Param('order') key: string, @Body(valid(extensionSchema)) { holdMs }: { holdMs: number }): Promise<Extended> {
    return this.tercet.extend({ key }, { holdMs }).catch(explain);
  }

  @Post('holds/:order/ship')
  ship(@Param('order') key: string, @Body(valid(packingSchema)) { lines }: { lines: Line[] }): Promise<Shipment> {
    return this.checkout.ship(key, lines).catch(explain);
  }

  @Post('holds/:order/confirm')
  async confirm(@Param('order') key: string): Promise<void> {
    await this.tercet.confirm({ key }).catch(explain);
  }

  @Post('holds/:order/cancel')
  async cancel(@Param('order') key: string): Promise<void> {
    await this.tercet.cancel({ key }, { reason: 'the customer thought again' }).catch(explain);
  }
}

/** The shop's own refusals are `HttpException`s, and pass through. */
function explain(error: unknown): never {
  if (!(error instanceof TercetError)) throw error;
  const status = STATUS_OF[error.code];
  throw status ? new HttpException(error.code, status, { cause: error }) : error;
}
