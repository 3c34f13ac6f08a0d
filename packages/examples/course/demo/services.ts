import { host } from '../../support/host.js';
import { startCourses } from '../courses.js';
import { startOrders } from '../orders.js';

const roles = { orders: startOrders, courses: startCourses };
export type Roles = typeof roles;

await host(roles);
