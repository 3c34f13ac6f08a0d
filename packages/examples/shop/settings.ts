type Name = 'SHOP_COORDINATOR' | 'SHOP_DATABASE' | 'STOCK_URL' | 'PAYMENT_URL' | 'CARD_PROVIDER_URL';

export type Settings = Partial<Record<Name, string>>;

export function setting(name: Name): string {
  const value = process.env[name];
  if (!value) throw new Error(`Set the environment variable ${name}.`);
  return value;
}
