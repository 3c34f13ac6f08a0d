import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import type { Line } from '../contracts.js';

export type PricedLine = Line & { unitCents: number };

@Entity('shop_order')
export class Order {
  @PrimaryColumn('text') id!: string;
  @Column('text') supplier!: string;
  @Column('integer') cents!: number;
  @Column('text') status!: 'pending' | 'paid';
  @Column('simple-json') held!: PricedLine[];
  @Column('simple-json', { nullable: true }) shipped!: Line[] | null;
}

/** What the warehouse is to send. */
@Entity('parcel')
export class Parcel {
  @PrimaryColumn('text') id!: string;
  @Column('simple-json') lines!: Line[];
}

/** `synchronize` stands in for migrations. */
export function openOrderDatabase(file: string): Promise<DataSource> {
  const options = { database: file, entities: [Order, Parcel], synchronize: true, enableWAL: true };
  return new DataSource({ type: 'better-sqlite3', ...options }).initialize();
}
