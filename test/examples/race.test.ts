import { describeRace } from './race.js';

describeRace('sqlite', ['choreographed']);
describeRace('mysql', ['orchestrated']);
