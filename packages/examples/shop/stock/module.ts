import { Module } from '@nestjs/common';
import { Kysely } from 'kysely';
import { kyselyDatabase } from 'tercet/kysely';
import { TercetModule } from 'tercet/nestjs';
import { DatabaseModule } from '../database-module.js';
import { setting } from '../settings.js';
import { StockController } from './controller.js';
import { openStockDatabase, type Tables } from './database.js';
import { Stock } from './stock.js';

const open = (): Promise<Kysely<Tables>> => openStockDatabase(setting('SHOP_DATABASE'));

@Module({
  imports: [
    TercetModule.forRootAsync({
      imports: [DatabaseModule.of(Kysely, open, (db) => db.destroy())],
      inject: [Kysely],
      useFactory: (db: Kysely<Tables>) => ({
        service: 'shop-stock',
        coordinator: setting('SHOP_COORDINATOR'),
        db: kyselyDatabase(db),
      }),
    }),
  ],
  providers: [Stock],
  controllers: [StockController],
})
export class StockModule {}
