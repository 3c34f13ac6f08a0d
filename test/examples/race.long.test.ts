import { describeRace } from './race.js';

describeRace('sqlite', ['orchestrated']);
describeRace('mysql', ['choreographed']);
