import type { ScheduleRef, ScheduleStore, StoredSchedule } from '../../packages/coordinator/store/schedules.js';
import type { Schedule } from '../../packages/model/schedule.js';

/** Schedules with no I/O. Each method takes effect when it is called. */
export class MemorySchedules implements ScheduleStore {
  /** As JSON, so that each read gives new objects. */
  readonly #rows = new Map<string, string>();

  read(ref: ScheduleRef): Promise<StoredSchedule | undefined> {
    return Promise.resolve(this.#stored(nameOf(ref)));
  }

  write(stored: StoredSchedule, versionBefore: string | undefined): Promise<boolean> {
    const name = nameOf(stored.schedule);
    const holds = this.#stored(name)?.version === versionBefore;
    if (holds) this.#rows.set(name, JSON.stringify(stored));
    return Promise.resolve(holds);
  }

  list(limit: number): Promise<Schedule[]> {
    return Promise.resolve(
      [...this.#rows.keys()]
        .sort()
        .slice(0, limit)
        .map((name) => this.#stored(name)!.schedule),
    );
  }

  delete(ref: ScheduleRef): Promise<boolean> {
    return Promise.resolve(this.#rows.delete(nameOf(ref)));
  }

  #stored(name: string): StoredSchedule | undefined {
    const row = this.#rows.get(name);
    return row === undefined ? undefined : (JSON.parse(row) as StoredSchedule);
  }
}

function nameOf({ service, name }: ScheduleRef): string {
  return `${service}\n${name}`;
}
