export { startBroker, startProxiedBroker } from './start.js';
export { ALL_BROKERS, type Broker, type BrokerOptions, type BrokerServer, type ProxiedBroker } from './types.js';
