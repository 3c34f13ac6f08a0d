import { Module } from '@nestjs/common';
import { TercetModule } from 'tercet/nestjs';
import { typeormDatabase } from 'tercet/typeorm';
import { DataSource } from 'typeorm';
import { DatabaseModule } from '../database-module.js';
import { CardDeclined, OutOfStock } from '../refusals.js';
import { setting } from '../settings.js';
import { Checkout } from './checkout.js';
import { OrderController } from './controller.js';
import { openOrderDatabase } from './database.js';
import { Fulfilment } from './fulfilment.js';
import { Orders } from './orders.js';

const open = (): Promise<DataSource> => openOrderDatabase(setting('SHOP_DATABASE'));
const database = DatabaseModule.of(DataSource, open, (db) => db.destroy());

@Module({
  imports: [
    database,
    TercetModule.forRootAsync({
      imports: [database],
      inject: [DataSource],
      useFactory: (db: DataSource) => ({
        service: 'shop-order',
        coordinator: setting('SHOP_COORDINATOR'),
        db: typeormDatabase(db),
        strayQueries: 'join',
        errors: [OutOfStock, CardDeclined],
        bus: true,
      }),
    }),
  ],
  providers: [Orders, Checkout, Fulfilment],
  controllers: [OrderController],
})
export class OrderModule {}
