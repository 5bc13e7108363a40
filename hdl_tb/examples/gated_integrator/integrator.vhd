-- One plate of a charge-integrating readout. The sum of the last four samples opens a gate of 4 us.
-- The plate then stays busy until that sum has been quiet for 1 us.
library ieee;
use ieee.std_logic_1164.all;
use ieee.numeric_std.all;

entity integrator is
  port (
    clock     : in  std_logic;
    reset_n   : in  std_logic;
    sample    : in  unsigned(11 downto 0);
    threshold : in  natural;
    opened    : out boolean;  -- for one clock
    closed    : out boolean;  -- for one clock, with the charge
    charge    : out integer;
    ready     : out boolean
  );
end entity;

architecture rtl of integrator is
  constant GATE  : natural := 40;
  constant QUIET : natural := 10;
  type window_type is array (0 to 3) of integer;
  signal window   : window_type := (others => 0);
  signal baseline : integer := 0;  -- in 256ths of a step
  signal total    : integer := 0;
  signal age      : natural := 0;
  signal calm     : natural := 0;
begin
  charge <= total / 256;
  ready  <= age = 0 and calm = QUIET;

  process (clock)
    variable level, sum : integer;
  begin
    if rising_edge(clock) then
      level  := 256 * to_integer(sample) - baseline;
      sum    := window(0) + window(1) + window(2) + window(3);
      window <= level & window(0 to 2);
      opened <= false;
      closed <= age = GATE;
      if reset_n = '0' then
        baseline <= 256 * to_integer(sample);
        age      <= 0;
        calm     <= 0;
      elsif age /= 0 then
        total <= total + level;
        age   <= (age + 1) mod (GATE + 1);
      elsif calm /= QUIET then
        calm <= calm + 1 when abs sum < 256 * threshold else 0;
      elsif sum >= 256 * threshold then
        opened <= true;
        total  <= sum + level;
        age    <= 1;
        calm   <= 0;
      elsif level > 0 then
        baseline <= baseline + 1;
      else
        baseline <= baseline - 1;
      end if;
    end if;
  end process;
end architecture;
