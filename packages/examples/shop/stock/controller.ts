import { Body, Controller, Post } from '@nestjs/common';
import { Join } from 'tercet/nestjs';
import { type Reservation, reservationSchema, valid } from '../contracts.js';
import { Stock } from './stock.js';

/** There is no authentication here: in a real shop, a guard lets in only the order service. */
@Join()
@Controller('reservations')
export class StockController {
  constructor(private readonly stock: Stock) {}

  @Post()
  reserve(@Body(valid(reservationSchema)) line: Reservation): Promise<{ unitCents: number }> {
    return this.stock.reserve(line);
  }
}
