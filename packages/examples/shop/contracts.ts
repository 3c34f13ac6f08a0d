// What the services send each other, and how a request is checked.
import { BadRequestException, type PipeTransform } from '@nestjs/common';
import { z } from 'zod';

const HOLD_MAX_MS = 15 * 60_000;

const name = z.string().regex(/^[a-z0-9-]{1,40}$/, 'expected 1 to 40 of a-z, 0-9 and -');
const line = z.strictObject({ product: name, quantity: z.int().min(1).max(100) });

const lines = z
  .array(line)
  .min(1)
  .max(20)
  .refine((all) => new Set(all.map(({ product }) => product)).size === all.length, 'expected each product once');

export const cartSchema = z.strictObject({ order: name, card: name, lines });
export const extensionSchema = z.strictObject({ holdMs: z.int().min(1).max(HOLD_MAX_MS) });
export const holdSchema = cartSchema.extend(extensionSchema.shape);
export const packingSchema = z.strictObject({ lines });
export const reservationSchema = line.extend({ supplier: name });
export const chargeSchema = z.strictObject({ order: name, card: name, cents: z.int().min(1) });

export type Line = z.infer<typeof line>;
export type Cart = z.infer<typeof cartSchema>;
export type Hold = z.infer<typeof holdSchema>;
export type Reservation = z.infer<typeof reservationSchema>;
export type Charge = z.infer<typeof chargeSchema>;

/** What a hold is confirmed with if less is shipped than was held. Every confirm reads it as `tercet.branch.decision`. */
export interface Shipment {
  lines: Line[];
  cents: number;
}

export function valid<T>(schema: z.ZodType<T>): PipeTransform<unknown, T> {
  return {
    transform(body: unknown): T {
      const { data, error } = schema.safeParse(body);
      if (error) throw new BadRequestException(z.prettifyError(error));
      return data;
    },
  };
}
