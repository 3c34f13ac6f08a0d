import { Body, Controller, Post } from '@nestjs/common';
import { Join } from 'tercet/nestjs';
import { type Charge, chargeSchema, valid } from '../contracts.js';
import { Cards } from './cards.js';
import { Ledger } from './ledger.js';

/** There is no authentication here: in a real shop, a guard lets in only the order service. */
@Controller('charges')
export class PaymentController {
  constructor(
    private readonly ledger: Ledger,
    private readonly cards: Cards,
  ) {}

  @Join()
  @Post()
  async charge(@Body(valid(chargeSchema)) charge: Charge): Promise<void> {
    await this.ledger.record(charge.order, charge.cents);
    await this.cards.authorize(charge);
  }
}
