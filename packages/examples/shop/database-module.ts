import type { DynamicModule, InjectionToken, OnApplicationShutdown } from '@nestjs/common';

/** Stands in for an ORM's own Nest module: it provides the database under `token`, and closes it at the end. */
export class DatabaseModule {
  static of<Db>(token: InjectionToken, open: () => Db | Promise<Db>, close: (db: Db) => unknown): DynamicModule {
    const closer = (db: Db): OnApplicationShutdown => ({ onApplicationShutdown: () => close(db) });
    return {
      module: DatabaseModule,
      providers: [
        { provide: token, useFactory: open },
        { provide: 'closer', inject: [token], useFactory: closer },
      ],
      exports: [token],
    };
  }
}
