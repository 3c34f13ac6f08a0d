import type { OnApplicationBootstrap, OnApplicationShutdown, OnModuleDestroy, OnModuleInit } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { TercetError } from '../../kit/errors.js';
import type { Bus } from '../../messaging/bus/bus.js';
import type { Tercet } from '../../service/extension.js';
import { registerHandlers } from './discovery.js';

/** Starts after every `onModuleInit`, where databases connect, and before every other `onApplicationBootstrap`. */
export class Starter implements OnModuleInit, OnApplicationBootstrap {
  constructor(
    private readonly modules: ModulesContainer,
    private readonly tercet: Tercet<unknown>,
    private readonly bus: Bus<unknown> | undefined,
  ) {
    placeModuleOf(Starter, modules, Infinity);
  }

  onModuleInit(): void {
    registerHandlers(this.modules, this.tercet, this.bus);
  }

  async onApplicationBootstrap(): Promise<void> {
    await this.tercet.start();
    try {
      await this.bus?.start();
    } catch (error) {
      // Nest closes nothing after a failed start, and the connection would keep the process alive.
      await this.tercet.stop();
      throw error;
    }
  }
}

/** Drains once Nest's requests have, and before every other `onApplicationShutdown`, where databases close. */
export class Stopper implements OnModuleDestroy, OnApplicationShutdown {
  constructor(
    modules: ModulesContainer,
    private readonly tercet: Tercet<unknown>,
    private readonly stopsEarly: boolean,
  ) {
    placeModuleOf(Stopper, modules, -Infinity);
  }

  async onModuleDestroy(): Promise<void> {
    if (this.stopsEarly) await this.tercet.stop();
  }

  onApplicationShutdown(): Promise<void> {
    return this.tercet.stop();
  }
}

/**
 * Nest starts modules in order of falling `distance`, and stops them in reverse. Left alone, that puts a global module
 * anywhere among the global ones at the start, and after the database's at the end. To be first both times takes two
 * modules, one at each extreme.
 */
function placeModuleOf(provider: typeof Starter | typeof Stopper, modules: ModulesContainer, distance: number): void {
  const [module, another] = [...modules.values()].filter(({ providers }) => providers.has(provider));
  if (another) {
    const message =
      'TercetModule is set up twice. Call forRoot or forRootAsync once, in the root module: it is global.';
    throw new TercetError('CONFLICT', message);
  }
  if (module) module.distance = distance;
}
