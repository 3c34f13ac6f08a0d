import { Module } from '@nestjs/common';
import { drizzleDatabase } from 'tercet/drizzle';
import { TercetModule } from 'tercet/nestjs';
import { DatabaseModule } from '../database-module.js';
import { CardDeclined } from '../refusals.js';
import { setting } from '../settings.js';
import { CardProvider, HttpCardProvider } from './card-provider.js';
import { Cards } from './cards.js';
import { PaymentController } from './controller.js';
import { openPaymentDatabase, type PaymentDatabase } from './database.js';
import { Ledger } from './ledger.js';

const DATABASE = Symbol('database');
const open = (): PaymentDatabase => openPaymentDatabase(setting('SHOP_DATABASE'));

@Module({
  imports: [
    TercetModule.forRootAsync({
      imports: [DatabaseModule.of(DATABASE, open, (db) => db.$client.close())],
      inject: [DATABASE],
      useFactory: (db: PaymentDatabase) => ({
        service: 'shop-payment',
        coordinator: setting('SHOP_COORDINATOR'),
        db: drizzleDatabase(db),
        // Drizzle's queries on SQLite cannot join.
        strayQueries: 'refuse',
        errors: [CardDeclined],
      }),
    }),
  ],
  providers: [Ledger, Cards, { provide: CardProvider, useClass: HttpCardProvider }],
  controllers: [PaymentController],
})
export class PaymentModule {}
