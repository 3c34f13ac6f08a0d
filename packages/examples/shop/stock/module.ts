import { Module } from '@nestjs/common';
import { kyselyDatabase } from 'tercet/kysely';
import { TercetModule } from 'tercet/nestjs';
import { DatabaseModule } from '../database-module.js';
import { OutOfStock } from '../refusals.js';
import { setting } from '../settings.js';
import { StockController } from './controller.js';
import { openStockDatabase, StockDatabase } from './database.js';
import { Stock } from './stock.js';

const open = (): Promise<StockDatabase> => openStockDatabase(setting('SHOP_DATABASE'));

@Module({
  imports: [
    TercetModule.forRootAsync({
      imports: [DatabaseModule.of(StockDatabase, open, (db) => db.destroy())],
      inject: [StockDatabase],
      useFactory: (db: StockDatabase) => ({
        service: 'shop-stock',
        coordinator: setting('SHOP_COORDINATOR'),
        db: kyselyDatabase(db, { database: db.sqlite }),
        strayQueries: 'join',
        errors: [OutOfStock],
      }),
    }),
  ],
  providers: [Stock],
  controllers: [StockController],
})
export class StockModule {}
