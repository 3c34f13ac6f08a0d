// The rounds that start and kill servers of their own.
import { describeMessageRound, describeSagaRound, describeTransferRound } from './chaos/rounds.js';
import { whyBrokerUnavailable, whyEngineUnavailable, whyProgramsUnavailable } from './support/availability.js';
import { GALERA_PROGRAMS, POSTGRES_PAIR_PROGRAMS } from './support/servers/index.js';

const whyNoPostgresPair = whyEngineUnavailable('postgres') ?? whyProgramsUnavailable(POSTGRES_PAIR_PROGRAMS);
const whyNoGalera = whyEngineUnavailable('mariadb') ?? whyProgramsUnavailable(GALERA_PROGRAMS);

describeTransferRound('mysql', 'database killed, restarted', whyEngineUnavailable('mysql'));
describeTransferRound('postgres', 'primary killed, standby promoted', whyNoPostgresPair);
describeTransferRound('galera', 'Galera node lost', whyNoGalera);
describeSagaRound('workflows', 'postgres', whyNoPostgresPair);
describeSagaRound('workflows', 'mysql', whyEngineUnavailable('mysql'));
for (const broker of ['rabbitmq', 'kafka'] as const) {
  for (const transport of broker === 'kafka' ? ['kafka-cluster'] : ['rabbitmq', 'rabbitmq-cluster']) {
    const unavailable = whyNoPostgresPair ?? whyBrokerUnavailable(broker);
    describeMessageRound(transport, 'postgres', 'broker killed, restarted', unavailable);
  }
}
