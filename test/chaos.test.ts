import { describeMessageRound, describeSagaRound, describeTransferRound } from './chaos/rounds.js';
import { whyEngineUnavailable } from './support/availability.js';

describeTransferRound('sqlite', 'SIGKILL of a', whyEngineUnavailable('sqlite'));
describeMessageRound('coordinator', 'sqlite', 'went through the message service', whyEngineUnavailable('sqlite'));
describeSagaRound('sagas', 'sqlite', whyEngineUnavailable('sqlite'));
