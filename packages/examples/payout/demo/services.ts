// The services, in a hurry. Not code to copy.
import { host } from '../../support/host.js';
import type { Service } from '../../support/service.js';
import { startMarketplace } from '../marketplace.js';
import { startOffice } from '../office.js';

const RETURNS_MS = 1_500;

const roles = {
  marketplace: (service: Service) => startMarketplace(service, RETURNS_MS),
  office: startOffice,
};
export type Roles = typeof roles;

await host(roles);
