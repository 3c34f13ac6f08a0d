// The services, with a switch by which the demo kills the shop at an exact moment. Not code to copy.
import { MessageService } from 'tercet/messaging';
import { crash, host } from '../../support/host.js';
import type { Service } from '../../support/service.js';
import { startShop } from '../shop.js';
import { startWarehouse } from '../warehouse.js';

function crashAtConfirm(): void {
  MessageService.prototype.confirm = () => new Promise(crash);
}

const roles = {
  shop: async (service: Service) => ({ ...(await startShop(service)), crashAtConfirm }),
  warehouse: startWarehouse,
};
export type Roles = typeof roles;

await host(roles);
