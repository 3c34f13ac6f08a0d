import type { DynamicModule, FactoryProvider, ModuleMetadata } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Knex } from 'knex';
import { invalid } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { Bus, type BusOptions } from '../../messaging/bus/bus.js';
import { checkFunction, checkOptionNames, Tercet, type TercetOptions } from '../../service/extension.js';
import { Starter, Stopper } from './lifecycle.js';

/** Those of `new Tercet()`, and these. */
export interface TercetModuleOptions<Tx = Knex.Transaction> extends TercetOptions<Tx> {
  /** Makes a `Bus`, which `@Subscribe` needs: `true`, or the options of `new Bus()`. Default false. */
  bus?: boolean | BusOptions;
  /** Stops before any `onModuleDestroy`, for an application that closes its database there. Later requests then fail. */
  stopEarly?: boolean;
}

/** For options that depend on other providers, such as the database. */
export interface TercetModuleAsyncOptions<Tx = Knex.Transaction> {
  /** The modules that export what `inject` names, unless they are global. */
  imports?: ModuleMetadata['imports'];
  /** The arguments of `useFactory`. */
  inject?: FactoryProvider['inject'];
  /** Called once, before any provider that injects `Tercet` is made. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  useFactory: (...injected: any[]) => TercetModuleOptions<Tx> | Promise<TercetModuleOptions<Tx>>;
}

type Options = TercetModuleOptions<unknown>;

const OPTIONS = Symbol('the options of TercetModule');

class TercetShutdownModule {}

/**
 * A global module that provides `Tercet` and `Bus`, and registers every `@Tcc` and `@Subscribe` method. Tercet starts
 * before any `onApplicationBootstrap`, and stops after Nest's requests have drained, before any `onApplicationShutdown`.
 * The application fails to start with
 * `INVALID_ARGUMENT` if a class with such methods is not a singleton, and with the errors of `tercet.start()`.
 *
 * @example
 * \@Module({ imports: [TercetModule.forRoot({ service: 'bank-a', coordinator: '127.0.0.1:7091', db })] })
 * class AppModule {}
 */
export class TercetModule {
  /** Import it once, in the root module. */
  static forRoot<Tx = Knex.Transaction>(options: TercetModuleOptions<Tx>): DynamicModule {
    return TercetModule.forRootAsync({ useFactory: () => options });
  }

  /** The same, with options that `useFactory` makes from other providers. */
  static forRootAsync<Tx = Knex.Transaction>(options: TercetModuleAsyncOptions<Tx>): DynamicModule {
    checkOptionNames('TercetModule.forRootAsync()', options, ['imports', 'inject', 'useFactory']);
    const { imports = [], inject = [], useFactory } = options;
    checkFunction('useFactory', useFactory);
    const stopper: FactoryProvider = {
      provide: Stopper,
      inject: [ModulesContainer, Tercet, OPTIONS],
      useFactory: (modules: ModulesContainer, tercet: Tercet<unknown>, given: Options) =>
        new Stopper(modules, tercet, given.stopEarly === true),
    };
    return {
      module: TercetModule,
      global: true,
      imports: [...imports, { module: TercetShutdownModule, providers: [stopper] }],
      providers: [
        { provide: OPTIONS, inject, useFactory },
        { provide: Tercet, inject: [OPTIONS], useFactory: makeTercet },
        { provide: Bus, inject: [OPTIONS, Tercet], useFactory: makeBus },
        {
          provide: Starter,
          inject: [ModulesContainer, OPTIONS, Tercet, Bus],
          useFactory: (modules: ModulesContainer, given: Options, tercet: Tercet<unknown>, bus: Bus<unknown>) =>
            new Starter(modules, tercet, given.bus ? bus : undefined),
        },
      ],
      exports: [Tercet, Bus, OPTIONS],
    };
  }
}

function makeTercet(options: Options): Tercet<unknown> {
  if (typeof options !== 'object' || options === null)
    throw invalid('The options of TercetModule', options, 'an object');
  const { bus, stopEarly, ...own } = options;
  if (stopEarly !== undefined && typeof stopEarly !== 'boolean') throw invalid('stopEarly', stopEarly, 'true or false');
  if (!['undefined', 'boolean', 'object'].includes(typeof bus)) {
    // Not quoted: a broker's URL holds a password.
    throw invalid('bus', typeof bus, 'true, or the options of new Bus()');
  }
  return new Tercet(own);
}

function makeBus({ bus }: Options, tercet: Tercet<unknown>): object {
  if (bus) return new Bus(tercet, bus === true ? {} : bus);
  // Nest must know the providers before the factory has given the options, so there is always one for Bus.
  const refuse = (): never => {
    throw new TercetError('INVALID_ARGUMENT', "This application has no bus. Add bus: true to TercetModule's options.");
  };
  const methods = Object.getOwnPropertyNames(Bus.prototype).filter((name) => name !== 'constructor');
  return Object.fromEntries(methods.map((name) => [name, refuse]));
}
