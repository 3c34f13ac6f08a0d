import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';

@Entity('shop_order')
export class Order {
  @PrimaryColumn('text') id!: string;
  @Column('text') supplier!: string;
  @Column('integer') cents!: number;
  @Column('text') status!: 'pending' | 'paid';
}

/** `synchronize` stands in for migrations. */
export function openOrderDatabase(file: string): Promise<DataSource> {
  const options = { database: file, entities: [Order], synchronize: true, enableWAL: true };
  return new DataSource({ type: 'better-sqlite3', ...options }).initialize();
}
